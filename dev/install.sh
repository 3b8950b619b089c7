#!/usr/bin/env bash
# Builds and loads the images, and installs the chart so that its pods run them.
source "$(dirname "$0")/lib.sh"
namespace=sandgate-system

image=$("$ROOT/dev/images.sh")

# The tag stays the same, so Helm sees no change. The record is on a namespace that always exists.
running=$(kubectl get namespace kube-system -o 'jsonpath={.metadata.annotations.sandgate-dev-image}')
if [ "$running" != "$image" ]; then
  # Before Helm, which would otherwise wait in vain for pods of a broken older image.
  if [ -n "$(kubectl get pods --namespace "$namespace" -o name)" ]; then
    say "The image changed: replacing the pods in $namespace"
    kubectl delete pods --all --namespace "$namespace" --timeout=3m
  fi
  kubectl annotate namespace kube-system --overwrite "sandgate-dev-image=$image" >/dev/null
fi

say "Installing the chart"
helm upgrade --install sandgate "$ROOT/charts/sandgate" --namespace "$namespace" --create-namespace --wait || {
  kubectl get pods --namespace "$namespace" >&2
  die "the chart did not install."
}
