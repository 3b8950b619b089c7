# One organisation: the base, and a file for each person. Apply it with `kubectl apply -k`, Argo CD or Flux.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../base, alice.yaml, bob.yaml]
