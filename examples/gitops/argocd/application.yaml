apiVersion: argoproj.io/v1alpha1
kind: Application
metadata: {name: acme-sandboxes, namespace: argocd}
spec:
  project: default
  source:
    repoURL: https://git.example.com/platform/sandboxes.git
    targetRevision: main
    path: acme
  destination: {name: in-cluster, namespace: acme}
  syncPolicy:
    automated: {prune: true, selfHeal: true}
    syncOptions: [ServerSideApply=true]
