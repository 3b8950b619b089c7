#!/usr/bin/env bash
# Shows Sandgate at work through kubectl and its own command, in a namespace of its own, and fails if a step
# does not turn out as told. `make demo` installs everything first.
set -euo pipefail
cd "$(dirname "$0")/.."
NAMESPACE=${1:-demo}

kubectl() { command kubectl --namespace "$NAMESPACE" "$@"; }
step() { printf '\n\033[1m== %s\033[0m\n' "$1"; }
fail() { echo "The demo went wrong: $1" >&2; exit 1; }
show() { printf '\033[36m$ %s\033[0m\n' "$*"; "$@"; }
pod_of() { kubectl get sandbox "$1" -o 'jsonpath={.status.podName}'; }
await() { kubectl wait "sandbox/$1" --for="$2" --timeout=180s >/dev/null; }
await_reason() { await "$1" "jsonpath={.status.conditions[?(@.type==\"Ready\")].reason}=$2"; }

inside() {
  local pod
  pod=$(pod_of "$1")
  printf "\033[36m$ kubectl exec %s -- sh -c '%s'\033[0m\n" "$pod" "$2"
  kubectl exec "$pod" -- sh -ec "$2"
}

refused() {
  local said
  said=$(inside "$1" "$2" 2>&1) && fail "'$2' was allowed"
  grep -v '^command terminated' <<<"$said"
  grep -q "$3" <<<"$said" || fail "expected '$3'"
}

claim() {
  kubectl apply -f - <<MANIFEST
apiVersion: sandgate.dev/v1alpha1
kind: Sandbox
metadata: {name: $1, labels: {team: $2}}
spec: {template: python, mounts: [{drive: project, mountPoint: /workspace}]}
MANIFEST
}

set_rules() {
  show kubectl patch sandbox backend --type json -p "[{op: add, path: /spec/mounts/0/acls, value: [$1]}]"
  show kubectl wait sandbox/backend --for=condition=RulesApplied
}

step "A template, a Drive that two teams may use, and a Sandbox for each"
kubectl delete namespace "$NAMESPACE" --ignore-not-found
kubectl create namespace "$NAMESPACE"
kubectl label namespace "$NAMESPACE" pod-security.kubernetes.io/enforce=restricted >/dev/null
show kubectl apply -f examples/teams.yaml
show kubectl wait sandbox --all --for=condition=Ready --timeout=180s

step "Backend puts Python's standard library in the Drive and commits it"
inside backend 'cd /workspace; mkdir reports; echo "Q4: 42" >reports/q4.txt; echo TOKEN=hunter2 >.env'
inside backend 'cd /workspace; cp -r /usr/lib/python3.11 src; echo .env >.gitignore'
inside backend 'cd /workspace; git init -qb main; git add .; git -c user.name=demo -c user.email=demo@example.com commit -qm Import'
inside backend 'cd /workspace; git log --oneline; git ls-files | wc -l'
commit=$(kubectl exec "$(pod_of backend)" -- git -C /workspace rev-parse HEAD)

step "A command removes the repository, and that is undone while the Sandbox runs on"
show sandgate --namespace "$NAMESPACE" run backend --mark --no-stdin rm -rf src .git
show sandgate --namespace "$NAMESPACE" undo backend
inside backend 'cd /workspace; git log --oneline; git status'
[ -z "$(kubectl exec "$(pod_of backend)" -- git -C /workspace status --porcelain)" ] || fail "the undo left a difference"

step "Finance sees only /reports, and cannot write"
kubectl exec "$(pod_of finance)" -- timeout 30 sh -c 'until [ -s /workspace/q4.txt ]; do sleep .2; done'
inside finance 'ls -A /workspace; cat /workspace/q4.txt'
refused finance 'touch /workspace/q1.txt' "Read-only file system"

step "Marketing is refused, and a second writer waits"
claim marketing marketing
claim next backend
await_reason marketing MountDenied
await_reason next DriveInUse
show kubectl get sandboxes,drives

step "A rule changed live: .env is denied, and the attempt is audited"
inside backend 'cat /workspace/.env'
set_rules '{path: "/workspace/**", access: rw}, {path: "/workspace/**/.env", access: deny}'
refused backend 'cat /workspace/.env' "Permission denied"
audit="/apis/data.sandgate.dev/v1alpha1/namespaces/$NAMESPACE/sandboxes/backend/audit"
said=$(show kubectl get --raw "$audit?verdict=denied&tail=1")
echo "$said"
grep -q '"path":"/workspace/.env"' <<<"$said" || fail "the denial is not in the audit log"

step "Another, in the same pod: src/ becomes read-only"
set_rules '{path: "/workspace/**", access: rw}, {path: "/workspace/src/**", access: ro}'
refused backend 'rm /workspace/src/os.py' "Permission denied"

step "Backend leaves; the waiter gets the Drive, with everything in it"
show kubectl delete sandbox backend
show kubectl wait sandbox/next --for=condition=Ready --timeout=180s
inside next 'cd /workspace; git fsck --full; git log --oneline; git status'
[ "$(kubectl exec "$(pod_of next)" -- git -C /workspace rev-parse HEAD)" = "$commit" ] || fail "the commit changed"
[ -z "$(kubectl exec "$(pod_of next)" -- git -C /workspace status --porcelain)" ] || fail "a file changed"

step "Done. The cluster is still up; \`make down\` removes it"
cat <<HINT
  export KUBECONFIG=$PWD/.dev/kubeconfig PATH=$PWD/.dev/bin:\$PATH
  kubectl -n $NAMESPACE get sandgate
  kubectl -n $NAMESPACE exec -it $(pod_of next) -- bash
HINT
