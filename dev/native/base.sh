#!/usr/bin/env bash
# Makes the Debian root file system that stands in for the Dockerfile's base image, or with more packages
# a virtual machine's. Needs root.
# usage: base.sh OUT.tar [PACKAGE...]
source "$(dirname "$0")/../lib.sh"
source "$ROOT/dev/image-lib.sh"

# This machine's own sources, if it has them for this release. With none, mmdebstrap uses its defaults.
# shellcheck disable=SC2016
mapfile -t sources < <(apt-get indextargets --format 'deb $(REPO_URI) $(CODENAME) main' \
  'Origin: Debian' 'Identifier: Packages' 'Component: main' | grep -E " $DEBIAN_RELEASE(-updates|-security)? " | sort -u)
mapfile -t settings < <(apt_settings)

more=("${@:2}")
say "Making a Debian $DEBIAN_RELEASE root file system; this happens once."
# shellcheck disable=SC2016
mmdebstrap --variant=minbase --format=tar --hook-dir=/usr/share/mmdebstrap/hooks/merged-usr \
  --dpkgopt='path-exclude=/usr/share/man/*' --dpkgopt='path-exclude=/usr/share/locale/*' \
  --dpkgopt='path-exclude=/usr/share/doc/*' --dpkgopt='path-include=/usr/share/doc/*/copyright' \
  --customize-hook='rm -f "$1/etc/resolv.conf" "$1/etc/hostname" "$1/etc/apt/apt.conf.d/99mmdebstrap"' \
  --aptopt='Acquire::Languages "none";' "${settings[@]/#/--aptopt=}" "${more[@]/#/--include=}" \
  "$DEBIAN_RELEASE" "$1.partial" "${sources[@]}" </dev/null >&2
mv "$1.partial" "$1"
