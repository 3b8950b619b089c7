"""The nine workloads inside a Sandbox of the cluster that kubectl reaches."""

import contextlib
import functools
import json
import subprocess
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

import inputs
import systems
import workloads
from report import DISK, OURS
from rounds import Outcome


@contextlib.contextmanager
def turns(given: Path) -> Iterator[dict[str, Callable[[], Outcome]]]:
    """The disk is the container's own root file system."""
    namespace = f"bench-{uuid.uuid4().hex[:8]}"

    def kubectl(*arguments: str, stdin: bytes = b"") -> bytes:
        command = ["kubectl", "-n", namespace, *arguments]
        return subprocess.run(command, input=stdin, stdout=subprocess.PIPE, check=True).stdout

    def turn(directory: str) -> Outcome:
        # The pause lets the last turn's work be published.
        script = f"sync; sleep 5; python3 /tmp/workloads.py {directory} /tmp 1 {' '.join(workloads.NINE)}"
        outcome: Outcome = json.loads(kubectl("exec", pod, "--", "sh", "-c", script))
        return outcome

    specs = {
        "SandboxTemplate": {"volumeMounts": [{"name": "workspace", "mountPath": "/workspace"}]},
        "Drive": {},
        "Sandbox": {
            "template": "b",
            "mounts": [{"drive": "b", "mountPoint": "/workspace", "acls": inputs.rules(systems.RULES)}],
        },
    }
    kubectl("create", "namespace", namespace)
    try:
        for kind, spec in specs.items():
            item = {
                "apiVersion": "sandgate.dev/v1alpha1",
                "kind": kind,
                "metadata": {"name": "b"},
                "spec": spec,
            }
            kubectl("create", "-f", "-", stdin=json.dumps(item).encode())
        kubectl("wait", "sandbox/b", "--for=condition=Ready", "--timeout=2m")
        pod = kubectl("get", "sandbox/b", "-o", "jsonpath={.status.podName}").decode()
        for file in Path(workloads.__file__), given / "tree.tar":
            kubectl("exec", "-i", pod, "--", "sh", "-c", f"cat >/tmp/{file.name}", stdin=file.read_bytes())
        yield {DISK: functools.partial(turn, "/var/tmp"), OURS: functools.partial(turn, "/workspace")}
    finally:
        kubectl("delete", "namespace", namespace)
