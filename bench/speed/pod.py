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
from report import CACHED, DISK, OURS
from rounds import Outcome


@contextlib.contextmanager
def turns(given: Path) -> Iterator[dict[str, Callable[[], Outcome]]]:
    """The disk is the container's own root file system."""
    namespace = f"bench-{uuid.uuid4().hex[:8]}"

    def kubectl(*arguments: str, stdin: bytes = b"") -> bytes:
        command = ["kubectl", "-n", namespace, *arguments]
        return subprocess.run(command, input=stdin, stdout=subprocess.PIPE, check=True).stdout

    def turn(pod: str, directory: str) -> Outcome:
        # The pause lets the last turn's work be published.
        script = f"sync; sleep 5; python3 /tmp/workloads.py {directory} /tmp 1 {' '.join(workloads.NINE)}"
        outcome: Outcome = json.loads(kubectl("exec", pod, "--", "sh", "-c", script))
        return outcome

    def start(name: str, *, write_cache: bool) -> str:
        acls = inputs.rules(systems.RULES)
        specs = {
            "SandboxTemplate": {
                "volumeMounts": [{"name": "workspace", "mountPath": "/workspace"}],
                "writeCache": write_cache,
            },
            "Drive": {},
            "Sandbox": {
                "template": name,
                "mounts": [{"drive": name, "mountPoint": "/workspace", "acls": acls}],
            },
        }
        for kind, spec in specs.items():
            item = {
                "apiVersion": "sandgate.dev/v1alpha1",
                "kind": kind,
                "metadata": {"name": name},
                "spec": spec,
            }
            kubectl("create", "-f", "-", stdin=json.dumps(item).encode())
        kubectl("wait", f"sandbox/{name}", "--for=condition=Ready", "--timeout=2m")
        pod = kubectl("get", f"sandbox/{name}", "-o", "jsonpath={.status.podName}").decode()
        for file in Path(workloads.__file__), given / "tree.tar":
            kubectl("exec", "-i", pod, "--", "sh", "-c", f"cat >/tmp/{file.name}", stdin=file.read_bytes())
        return pod

    kubectl("create", "namespace", namespace)
    try:
        plain, cached = start("plain", write_cache=False), start("cached", write_cache=True)
        yield {
            DISK: functools.partial(turn, plain, "/var/tmp"),
            OURS: functools.partial(turn, plain, "/workspace"),
            CACHED: functools.partial(turn, cached, "/workspace"),
        }
    finally:
        kubectl("delete", "namespace", namespace)
