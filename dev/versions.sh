# The versions of everything that the local cluster is made of. Sourced by the other scripts.
# shellcheck shell=bash disable=SC2034
KUBERNETES_VERSION=v1.37.2
CONTAINERD_VERSION=v2.4.2
HELM_VERSION=v4.3.2
