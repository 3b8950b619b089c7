# The versions of everything that the local cluster is made of. Sourced by the other scripts.
# shellcheck shell=bash disable=SC2034

# A release such as 1.34.3, or a series such as 1.30 for the newest of it that conda-forge has.
KUBERNETES_VERSION=${KUBERNETES_VERSION:-1.34.3}
KUBERNETES_VERSION=${KUBERNETES_VERSION#v}
HELM_VERSION=4.2.0
KIND_VERSION=v0.33.0
# For the virtual node that gives pods user namespaces, which Debian's own are too old for.
CONTAINERD2_VERSION=v2.4.2
RUNC_VERSION=1.4.1
# For the stand-in for kind's node image, since kubeadm gives etcd options that Debian's lacks.
KUBEADM_ETCD_VERSION=v3.6.5
# For the test of a web IDE.
CODE_SERVER_VERSION=4.114.0
DEBIAN_RELEASE=bookworm
# Installed from PyPI, and only on a machine that has none, or a Go that is too old to build kind and containerd.
UV_VERSION=0.13.15
GO_VERSION=1.27.3
