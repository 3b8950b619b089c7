# What the images are called, what goes into them, and how a build reaches package mirrors. Sourced after lib.sh.
# shellcheck shell=bash disable=SC2034

VERSION=$(sed -n '/^\[project\]/,/^\[/s/^version = "\(.*\)"/\1/p' "$ROOT/pyproject.toml")
TARGETS=(sandgate workspace bare)
declare -A IMAGES=([sandgate]=sandgate:$VERSION [workspace]=sandgate-workspace:$VERSION [bare]=sandgate-bare:test)
SOURCE=$ROOT
# Set by release.sh, which wants only the product's image, from an earlier commit.
RELEASE=${SANDGATE_RELEASE:-}
if [ -n "$RELEASE" ]; then
  SOURCE=$CACHE/releases/$RELEASE TARGETS=(sandgate)
  IMAGES[sandgate]=sandgate:$RELEASE
fi

# Prints a digest of all that a Dockerfile target is built from.
target_inputs() {
  local paths=(Dockerfile)
  case $1 in
    toolchain | libraries) paths+=(requirements/{build,image}.txt) ;;
    sandgate) paths+=(requirements/{build,image}.txt .dockerignore pyproject.toml core operator fuse-agent cli) ;;
  esac
  # tar, because modes and links count as well as content.
  tar -C "$SOURCE" --create --sort=name --mtime=@0 --owner=0 --group=0 --numeric-owner --mode=go-w --exclude=__pycache__ \
    "${paths[@]}" | digest
}

apt_settings() { apt-config dump 2>/dev/null | grep -iE '^Acquire::(https?::(Proxy|Timeout)|Retries)' || true; }

# Writes the Dockerfile's secrets into a folder, and sets SECRETS to the builder's arguments.
write_build_secrets() {
  local folder=$1 bundle=${PIP_CERT:-${SSL_CERT_FILE:-/etc/ssl/certs/ca-certificates.crt}} id
  apt_settings >"$folder/apt"
  # A setting can come from a file and from the environment; the environment wins.
  { python3 -m pip config list 2>/dev/null || true; } |
    sed -nE "s/^(:env:|global|install)\.((extra-)?index-url|proxy|trusted-host|(default-)?timeout)='(.*)'$/\2 = \5/p" |
    awk 'BEGIN { print "[global]" } !seen[$1]++' >"$folder/pip"
  if [ -f "$bundle" ]; then
    cp "$bundle" "$folder/ca"
    echo 'Acquire::https::CAInfo "/run/secrets/ca";' >>"$folder/apt"
    echo 'cert = /run/secrets/ca' >>"$folder/pip"
  fi
  SECRETS=()
  for id in apt pip ca; do
    [ ! -f "$folder/$id" ] || SECRETS+=(--secret "id=$id,src=$folder/$id")
  done
}

# Call write_build_secrets first.
# usage: docker_build TARGET IMAGE [DOCKER_ARGUMENT...]
docker_build() {
  local name proxies=()
  for name in http_proxy https_proxy no_proxy HTTP_PROXY HTTPS_PROXY NO_PROXY; do
    [ ! -v "$name" ] || proxies+=(--build-arg "$name")
  done
  DOCKER_BUILDKIT=1 docker build --build-arg "BASE=debian:$DEBIAN_RELEASE-slim" "${proxies[@]}" "${SECRETS[@]}" \
    --target "$1" --tag "$2" "${@:3}" "$SOURCE" >&2
}
