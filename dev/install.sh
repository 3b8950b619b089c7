#!/usr/bin/env bash
# Builds and loads the images, and installs the chart so that its pods run them.
# usage: install.sh [--s3]
source "$(dirname "$0")/lib.sh"
namespace=sandgate-system

values=()
case $* in
  "") ;;
  --s3)
    variables=$("$ROOT/dev/s3.sh" env)
    kubectl get namespace "$namespace" >/dev/null 2>&1 || kubectl create namespace "$namespace" >/dev/null
    kubectl create secret generic sandgate-s3 --namespace "$namespace" --from-env-file=<(echo "$variables") \
      --dry-run=client -o yaml | kubectl apply --server-side --force-conflicts -f - >/dev/null
    values=(--set store.url=s3://sandgate/dev --set store.credentialsSecret=sandgate-s3)
    ;;
  *) die "usage: install.sh [--s3]" ;;
esac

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
# Given no values, Helm would otherwise keep those of the last install.
helm upgrade --install sandgate "$ROOT/charts/sandgate" --namespace "$namespace" --create-namespace --wait \
  --reset-values "${values[@]}" || {
  kubectl get pods --namespace "$namespace" >&2
  die "the chart did not install."
}
# Helm can return while old agents still run, and a Drive made then would go to their store.
kubectl rollout status daemonset/sandgate-agent --namespace "$namespace" --timeout=3m >/dev/null
