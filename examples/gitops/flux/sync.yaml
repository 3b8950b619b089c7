# Flux reads Sandgate's conditions as they are. It applies as the account of ../pipeline.yaml.
apiVersion: source.toolkit.fluxcd.io/v1
kind: GitRepository
metadata: {name: sandboxes, namespace: acme}
spec:
  url: https://git.example.com/platform/sandboxes.git
  ref: {branch: main}
  interval: 1m
---
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata: {name: sandboxes, namespace: acme}
spec:
  sourceRef: {kind: GitRepository, name: sandboxes}
  path: ./acme
  targetNamespace: acme
  serviceAccountName: pipeline
  interval: 10m
  prune: true
  # Leave this out if Sandboxes get paused, since a paused one is not Ready.
  wait: true
