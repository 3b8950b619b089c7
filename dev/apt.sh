#!/usr/bin/env bash
# Installs those of the named Debian packages that are missing.
# usage: apt.sh PACKAGE...
source "$(dirname "$0")/lib.sh"

if ! have apt-get; then
  say "This machine has no apt. If a later step fails, install its equivalents of: $*"
  exit 0
fi

missing=()
for package in "$@"; do
  [[ $(dpkg-query -W -f '${db:Status-Abbrev}' "$package" 2>/dev/null) == *ii* ]] || missing+=("$package")
done
((${#missing[@]})) || exit 0

say "Installing system packages: ${missing[*]}"
apt=(env DEBIAN_FRONTEND=noninteractive apt-get -q -o DPkg::Lock::Timeout=300)
# One broken third-party source should not stop an install that does not need it.
as_root "${apt[@]}" update >&2 || say "apt-get update failed; trying with the lists that are here."
as_root "${apt[@]}" install -y --no-install-recommends "${missing[@]}" >&2
