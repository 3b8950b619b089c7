"""`sandgate selftest`, which `helm test` runs: one real Sandbox on one real Drive."""

import contextlib
import itertools
import time
import uuid
from collections.abc import Iterator

from sandgate.reasons import STALLING
from sandgate_cli import outcome
from sandgate_cli.cluster import Cluster, Json
from sandgate_cli.drive.api.reading import Reading
from sandgate_cli.drive.api.remote import Remote
from sandgate_cli.failure import Failure, Rejected

# Nobody enters the pod, so that the test needs no right to.
_SETUP = """#!/bin/sh
if (echo leak >/workspace/denied) 2>/dev/null; then rule=ignored; else rule=obeyed; fi
echo "$TOKEN $rule" >/workspace/proof
"""
_RULES = [{"path": "/workspace/**", "access": "rw"}, {"path": "/workspace/denied", "access": "deny"}]
_ATTEMPTS = 60


def command(cluster: Cluster) -> None:
    """Start a Sandbox on a new Drive, check its mount and a path rule, and remove both."""
    token = uuid.uuid4().hex[:8]
    name = f"selftest-{token}"
    setup = {"path": "/etc/sandbox.d/setup", "mode": "0755", "content": _SETUP}
    template = {
        "workspaces": [
            {"name": "dev", "env": [{"name": "TOKEN", "value": token}], "system": {"files": [setup]}}
        ],
        "volumeMounts": [{"name": "workspace", "mountPath": "/workspace"}],
    }
    claim = {"template": name, "mounts": [{"drive": name, "mountPoint": "/workspace", "acls": _RULES}]}
    proof = bytearray()
    with (
        _existing(cluster, "SandboxTemplate", "sandboxtemplates", name, template),
        _existing(cluster, "Drive", "drives", name, {}),
        _existing(cluster, "Sandbox", "sandboxes", name, claim) as sandbox,
    ):
        ready = _started(cluster, sandbox)
        Reading(Remote(cluster, name, None), b"/proof").into(proof.extend)
    if proof != f"{token} obeyed\n".encode():
        raise Failure(f"the Drive has {bytes(proof)!r} and not '{token} obeyed'; see: sandgate doctor")
    node = ready["status"]["nodeName"]
    said = f"On {node}, a Sandbox wrote to its Drive, a rule denied a write, and the file API read the Drive."
    outcome.report(cluster.options, {"node": node}, said)


def _started(cluster: Cluster, sandbox: Json) -> Json:
    """The objects are about to go, so a failure has to tell the reason itself."""
    try:
        return outcome.wait(
            cluster, "sandboxes", sandbox, doing="Starting", until=outcome.is_ready, mistakes=STALLING
        )
    except Failure as error:
        last = outcome.condition(cluster.get("sandboxes", sandbox["metadata"]["name"]))
        why = f"{last['reason']}: {last['message']}" if last else "the operator did not take it up"
        raise Failure(f"the Sandbox did not become Ready ({why}); see: sandgate doctor") from error


@contextlib.contextmanager
def _existing(cluster: Cluster, kind: str, plural: str, name: str, spec: Json) -> Iterator[Json]:
    for attempt in itertools.count(1):
        try:
            made = cluster.create(kind, plural, {"name": name}, spec)
            break
        except Rejected as error:
            # Just after an installation, admission may not answer yet.
            if error.code < 500 or attempt == _ATTEMPTS:
                raise
            time.sleep(1)
    try:
        yield made
    finally:
        cluster.call("DELETE", plural, name)
