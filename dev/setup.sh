#!/usr/bin/env bash
# Installs the system packages, and the project with everything it is developed with into .venv.
source "$(dirname "$0")/lib.sh"
cd "$ROOT"

# The tests mount file systems and run git on them, install the wheel, run ssh, curl and an upstream proxy, and
# run Argo CD's health check. pyfuse3 has no wheel, so it is compiled.
dev/apt.sh ca-certificates curl fuse3 git iproute2 lua5.1 nftables openssh-client python3 python3-venv tinyproxy-bin \
  gcc libc6-dev libfuse3-dev pkg-config python3-dev

stamp=.venv/.installed
inputs=$({ echo "$ROOT"; cat pyproject.toml requirements/dev.txt; } | digest)
if .venv/bin/python -c '' 2>/dev/null; then
  [ "$(cat "$stamp" 2>/dev/null)" != "$inputs" ] || exit 0
else
  # The system's is what the image runs. One that a version manager has built is often a fifth slower.
  python=/usr/bin/python3
  $python -c 'import sys; sys.exit(sys.version_info < (3, 11))' || python='>=3.11'
  dev/uv.sh venv --allow-existing --python "$python" .venv
fi

say "Installing Python packages into .venv"
# Tests start Python again and again, and under PYTHONDONTWRITEBYTECODE each start would compile the libraries.
dev/uv.sh pip install --python .venv --compile-bytecode --require-hashes -r requirements/dev.txt
# With no index to fall back on, a dependency that the lock lacks is an error.
dev/uv.sh pip install --python .venv --no-index --no-build-isolation --group dev -e '.[operator,agent]' ||
  die "the project did not install. If its dependencies changed, run: make lock"
echo "$inputs" >"$stamp"
