#!/usr/bin/env bash
# Installs the programs that tests run on a Drive, if they are missing, and prints a PATH that has them all.
# usage: test-tools.sh
source "$(dirname "$0")/lib.sh"

PNPM_VERSION=10.18.3
YARN_VERSION=1.22.22

"$ROOT/dev/apt.sh" git gcc libc6-dev python3 python3-venv ca-certificates
if ! node --version >/dev/null 2>&1 || ! have npm; then
  "$ROOT/dev/apt.sh" nodejs npm
fi
cargo --version >/dev/null 2>&1 || "$ROOT/dev/apt.sh" cargo
# Version managers leave stand-ins that need the user's home, which the tests replace: ask for the real ones.
folders=("$(rustc --print sysroot)/bin" "$(dirname "$(node --print process.execPath)")")

# Always the pinned ones: the machine's may be corepack's stand-ins, which download when they are run.
pnpm=$CACHE/pnpm-$PNPM_VERSION-yarn-$YARN_VERSION
if [ ! -x "$pnpm/node_modules/.bin/pnpm" ]; then
  say "Installing pnpm $PNPM_VERSION and yarn $YARN_VERSION into $pnpm"
  mkdir -p "$pnpm"
  npm install --prefix "$pnpm" --ignore-scripts --no-audit --no-fund --no-update-notifier \
    "pnpm@$PNPM_VERSION" "yarn@$YARN_VERSION" >&2
fi

# uv tells the programs that it runs where it is.
uv=$("$ROOT/dev/uv.sh" run --no-project --offline --python /usr/bin/python3 printenv UV)

IFS=:
echo "$pnpm/node_modules/.bin:${folders[*]}:$(dirname "$uv"):/usr/bin:/bin:$PATH"
