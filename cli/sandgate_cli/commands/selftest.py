"""`sandgate selftest`, which `helm test` runs: one real Sandbox on one real Drive."""

import contextlib
import itertools
import time
import uuid
from collections.abc import Iterator
from typing import TYPE_CHECKING

from sandgate import ApiError, Error
from sandgate.client._objects import conditions
from sandgate.client._objects.kinds import DRIVES, SANDBOXES, TEMPLATES
from sandgate.client._text import Json
from sandgate.reasons import STALLING
from sandgate_cli.cluster import Cluster
from sandgate_cli.output import documents
from sandgate_cli.output.progress import Progress

if TYPE_CHECKING:
    from sandgate.client._objects.resource import Resource

# Nobody enters the pod, so that the test needs no right to.
_SETUP = """#!/bin/sh
if (echo leak >/workspace/denied) 2>/dev/null; then rule=ignored; else rule=obeyed; fi
echo "$TOKEN $rule" >/workspace/proof
"""
_RULES = [{"path": "/workspace/**", "access": "rw"}, {"path": "/workspace/denied", "access": "deny"}]
_ATTEMPTS = 60


def command(cluster: Cluster) -> None:
    """Start a Sandbox on a new Drive, check its mount and a path rule, and remove both."""
    from sandgate.client._drive_files import operations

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
    with (
        _existing(cluster, TEMPLATES, name, template),
        _existing(cluster, DRIVES, name, {}),
        _existing(cluster, SANDBOXES, name, claim) as sandbox,
    ):
        ready = _started(cluster, sandbox)
        proof = operations.read(cluster.remote(name, None), b"/proof", offset=0, limit=None)
    if proof != f"{token} obeyed\n".encode():
        raise Error(f"the Drive has {proof!r} and not '{token} obeyed'; see: sandgate doctor")
    node = ready["status"]["nodeName"]
    said = f"On {node}, a Sandbox wrote to its Drive, a rule denied a write, and the file API read the Drive."
    documents.report(cluster.options, {"node": node}, said)


def _started(cluster: Cluster, sandbox: "Resource") -> Json:
    """The objects are about to go, so a failure has to tell the reason itself."""
    try:
        with Progress("Starting"):
            return cluster.call(sandbox.wait(mistakes=STALLING))
    except Error as error:
        last = conditions.condition(cluster.call(sandbox.refresh()))
        why = f"{last['reason']}: {last['message']}" if last else "the operator did not take it up"
        raise Error(f"the Sandbox did not become Ready ({why}); see: sandgate doctor") from error


@contextlib.contextmanager
def _existing(cluster: Cluster, plural: str, name: str, spec: Json) -> Iterator["Resource"]:
    from sandgate.client._objects.resource import Resource

    for attempt in itertools.count(1):
        try:
            made = Resource(
                cluster.objects, plural, cluster.call(cluster.objects.create(plural, {"name": name}, spec))
            )
            break
        except ApiError as error:
            # Just after an installation, admission may not answer yet.
            if error.code < 500 or attempt == _ATTEMPTS:
                raise
            time.sleep(1)
    try:
        yield made
    finally:
        cluster.call(made.delete(wait=False))
