#!/usr/bin/env bash
# Builds the product's two images, pushes them to a registry, and prints the command that installs them.
# usage: push.sh REGISTRY [TAG]
source "$(dirname "$0")/lib.sh"
source "$ROOT/dev/image-lib.sh"
registry=${1%/} tag=${2:-$VERSION}

[[ $registry =~ ^[a-z0-9][a-z0-9._:/-]*$ ]] || die "REGISTRY is '$registry': write it as HOST/PROJECT, with no scheme."
[[ $tag =~ ^[A-Za-z0-9_][A-Za-z0-9._-]*$ ]] || die "TAG is '$tag': use letters, digits, '.', '_' and '-'."
declare -A names=([sandgate]=$registry/sandgate [workspace]=$registry/sandgate-workspace)

if [ "$(backend)" = kind ]; then
  scratch=$(mktemp -d)
  trap 'rm -rf "$scratch"' EXIT
  write_build_secrets "$scratch"
  for target in "${!names[@]}"; do
    docker_build "$target" "${names[$target]}:$tag"
    docker push "${names[$target]}:$tag" >&2
  done
else
  "$ROOT/dev/apt.sh" buildah debian-archive-keyring jq mmdebstrap skopeo
  mkdir -p "$CACHE/images"
  as_root flock "$CACHE/images/lock" "$ROOT/dev/native/build.sh" "$CACHE/images"
  # As with Docker, a registry on this machine needs no certificate.
  [[ $registry =~ ^(localhost|127\.0\.0\.1)[:/] ]] && verify=false || verify=true
  for target in "${!names[@]}"; do
    say "Pushing ${names[$target]}:$tag"
    skopeo copy --dest-tls-verify="$verify" "oci:$CACHE/images/oci/$target" "docker://${names[$target]}:$tag" >&2
  done
fi

say "To install them:"
echo "helm upgrade --install sandgate charts/sandgate -n sandgate-system --create-namespace --wait" \
  "--set image.repository=${names[sandgate]},workspaceImage.repository=${names[workspace]}" \
  "--set-string image.tag=$tag,workspaceImage.tag=$tag"
