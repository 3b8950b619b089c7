#!/usr/bin/env bash
# Runs tests side by side. With arguments for pytest it runs them in one process, one after another.
# usage: test.sh all|cluster [PYTEST_ARGUMENT...]
source "$(dirname "$0")/lib.sh"
cd "$ROOT"
export PATH=$ROOT/.venv/bin:$PATH
# Tests start the command hundreds of times, and each start would compile it.
unset PYTHONDONTWRITEBYTECODE
# They start kubectl thousands of times, and it need not collect garbage so often.
export GOGC=400
export PYTEST_ADDOPTS="--durations=8 ${PYTEST_ADDOPTS:-}"

case ${1:-} in
  all) folder=tests ;;
  cluster) folder=tests/cluster ;;
  *) die "usage: test.sh all|cluster [PYTEST_ARGUMENT...]" ;;
esac
if (($# > 1)); then
  exec pytest --override-ini "testpaths=$folder" "${@:2}"
fi

failed=()
# usage: group NAME PYTEST_ARGUMENT...
group() {
  say "Testing: $1"
  pytest --quiet "${@:2}" || failed+=("$1")
}

together=(--numprocesses=6 --dist=loadgroup -m 'not exclusive')
group "the cluster, side by side" tests/cluster --ignore=tests/cluster/{bucket,client,integrations,people} "${together[@]}"
group "commands and the client" tests/cluster/client "${together[@]}"
# Its processes would otherwise each try to install these.
dev/apt.sh chromium openssh-client rsync
group "SSH, ports and the console" tests/cluster/people --numprocesses=3 --dist=loadgroup -m 'not exclusive'
# Apart from the others, since every process that collects these imports four frameworks.
group "the integrations" tests/cluster/integrations --numprocesses=4 --dist=loadfile

if [ "$folder" = tests ]; then
  # The tests that come next mostly wait, and these get the processor time that they leave.
  log=$(mktemp)
  # A background job would ignore SIGINT, and pass that on to the programs under test.
  env --default-signal=HUP,INT,QUIT nice -n 10 \
    pytest --quiet --ignore=tests/cluster --numprocesses=2 --dist=loadfile >"$log" 2>&1 &
  background=$!
  trap 'kill "$background" 2>/dev/null || true; rm -f "$log"' EXIT
fi

group "the cluster, one at a time" tests/cluster --ignore=tests/cluster/{bucket,integrations,people} -m exclusive
group "the console, with many Sandboxes" tests/cluster/people -m exclusive
group "the cluster on S3, side by side" tests/cluster/bucket "${together[@]}"
group "the cluster on S3, one at a time" tests/cluster/bucket --ignore=tests/cluster/bucket/vm -m exclusive

if [ "$folder" = tests ]; then
  say "Testing: everything that needs no cluster"
  wait "$background" || failed+=("everything that needs no cluster")
  cat "$log"
fi
# Last, since the emulated machine starves beside anything else.
SANDGATE_TEST_PATIENCE=300 group "a virtual node" tests/cluster/bucket/vm
((${#failed[@]} == 0)) || die "tests failed in:$(printf '\n  %s' "${failed[@]}")"
