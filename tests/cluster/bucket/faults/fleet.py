"""The Drives and Sandboxes that the faults happen to."""

import itertools
import json
import pathlib
import time

from cluster import support
from cluster.bucket.faults import judge, logs
from cluster.bucket.faults.workload import reader, writer
from cluster.support import drive, manifest, mount, rules, sandbox

# Each Drive's durability, and the node that its writer prefers. Only node2 is ever lost.
DRIVES = {"near": ("Node", "node1"), "far": ("Node", "node2"), "stored": ("Store", "node2")}
READ = "far", "stored"
# This one has a second Sandbox waiting for it.
CONTENDED = "far"
BENCH_PATHS = [f"/drives/{index}" for index in range(16)]


def _template(name, node, mounts, program=None):
    sources = sorted(pathlib.Path(writer.__file__).parent.glob("*.py"))
    # So that every fault meets both kinds of connection.
    cached = name in ("node2", "reader")
    workspace = {
        "name": "dev",
        "command": ["python", "-m", f"workload.{program}"] if program else [],
        "env": [{"name": "PYTHONPATH", "value": "/opt"}, {"name": "CACHED", "value": "yes" * cached}],
        "system": {
            "files": [{"path": f"/opt/workload/{each.name}", "content": each.read_text()} for each in sources]
        },
    }
    there = {"matchFields": [{"key": "metadata.name", "operator": "In", "values": [node]}]}
    preferred = {"preferredDuringSchedulingIgnoredDuringExecution": [{"weight": 100, "preference": there}]}
    spec = {
        "workspaces": [workspace],
        "volumeMounts": [{"name": f"m{index}"} | each for index, each in enumerate(mounts)],
        "pod": {"affinity": {"nodeAffinity": preferred}},
        "writeCache": cached,
    }
    return manifest("SandboxTemplate", name, spec)


def _guarded(name, at, access):
    return mount(
        name, at, acls=rules(**{access: f"{at}/**"}) + rules(deny=f"{at}/secret", ro=f"{at}/fixed/**")
    )


def _restarts(pod):
    return pod["status"]["containerStatuses"][0]["restartCount"]


class Fleet:
    def __init__(self, admin):
        self.admin, self.kube = admin, admin.as_("alice")
        self.logs = logs.Logs()
        # Every Sandbox that should exist, with the Drive that it writes or waits for.
        self.sandboxes = {}
        # The pods of those that run, by Sandbox, as of the last `settle`.
        self.pods = {}
        # Every pod that has written with `durability: Node`.
        self.local = set()
        self._serial = itertools.count(1)

    def start(self):
        read = [{"mountPath": f"/read/{name}", "readOnly": True} for name in READ]
        self.admin.apply(
            *(_template(node, node, [{"mountPath": "/workspace"}], "writer") for node in ("node1", "node2")),
            _template("reader", "node1", read, "reader"),
            _template("bench", "node1", [{"mountPath": path} for path in BENCH_PATHS]),
        )
        self.kube.apply(*(drive(name, durability=durability) for name, (durability, _) in DRIVES.items()))
        self._on_bench(DRIVES, f"python -m workload.prepare {' '.join(BENCH_PATHS[: len(DRIVES)])}")
        for name in (*DRIVES, CONTENDED):
            self.add_writer(name)
        self.kube.apply(
            sandbox("reader", *(_guarded(name, f"/read/{name}", "ro") for name in READ), template="reader")
        )
        self.sandboxes["reader"] = None
        self.settle()

    def add_writer(self, of):
        name, env = f"{of}-{next(self._serial)}", [{"name": "DRIVE", "value": of}]
        self.kube.apply(sandbox(name, _guarded(of, "/workspace", "rw"), template=DRIVES[of][1], env=env))
        self.sandboxes[name] = of

    def remove(self, *names):
        self.kube("delete", "sandbox", *names, f"--timeout={support.PATIENCE}s")
        for name in names:
            del self.sandboxes[name]

    def writer_of(self, of):
        (name,) = (name for name in self.pods if self.sandboxes[name] == of)
        return name

    def displaced(self):
        """The Drives whose writers are not on the node that they prefer."""
        return [
            name
            for name, (_, node) in DRIVES.items()
            if self.pods[self.writer_of(name)]["spec"]["nodeName"] != node
        ]

    def pods_on(self, *nodes):
        return frozenset(
            pod["metadata"]["name"] for pod in self.pods.values() if pod["spec"]["nodeName"] in nodes
        )

    def restarts(self):
        return {pod["metadata"]["name"]: _restarts(pod) for pod in self.pods.values()}

    def look(self):
        """Follow the pods of the Sandboxes that are Ready, and return what the others say."""
        items = self.admin.get("sandboxes,pods")["items"]
        pods = {each["metadata"]["name"]: each for each in items if each["kind"] == "Pod"}
        self.pods, others = {}, {}
        for item in (each for each in items if each["kind"] == "Sandbox"):
            name, status = item["metadata"]["name"], item.setdefault("status", {})
            ready, pod = support.condition(item, "Ready"), pods.get(status.get("podName"))
            if ready.get("status") == "True" and pod and pod["status"].get("containerStatuses"):
                self.pods[name] = pod
                self.logs.follow(pod, _restarts(pod))
                if (of := self.sandboxes[name]) and DRIVES[of][0] == "Node":
                    self.local.add(status["podName"])
            else:
                others[name] = ready.get("message")
        return others

    def behind(self, since):
        """The tasks that have not had a good round since then."""
        tasks = [
            (pod["metadata"]["name"], each, task.__name__)
            for name, pod in self.pods.items()
            for each in ([self.sandboxes[name]] if self.sandboxes[name] else READ)
            for task in (writer if self.sandboxes[name] else reader).PAUSES
        ]
        return [task for task in tasks if self.logs.progress.get(task, 0) < since]

    def settle(self):
        """Wait until each Drive has one writer, and every task of every workload has had a good round."""
        since, others = time.time(), {}

        def working():
            nonlocal others
            # The API server is asked less often than the logs, which cost nothing.
            deadline = time.monotonic() + 2
            while self.pods and self.behind(since) and time.monotonic() < deadline:
                time.sleep(0.05)
            others = self.look()
            running = sorted(self.sandboxes[name] or "" for name in self.pods)
            return running == sorted(["", *DRIVES]) and not self.behind(since)

        def what():
            failed = [each for each in self.logs.events if each.kind != "done" and each.at > since]
            return f"the workloads. Not Ready: {others}. Behind: {self.behind(since)}. Last: {failed[-3:]}"

        support.eventually(working, what=what)

    def rescued(self, of):
        names = (each["metadata"]["name"] for each in self.admin.get("drivesnapshots")["items"])
        return {name for name in names if name.startswith(f"rescued-{of}-")}

    def finish(self):
        """End the workloads, and return each Drive's Outcome."""
        if waiting := self.sandboxes.keys() - self.pods.keys():
            self.remove(*waiting)
        self.remove(*self.sandboxes)
        self.logs.keep_only({})
        rescued = {name: sorted(self.rescued(name)) for name in DRIVES}
        forks = [snapshot for each in rescued.values() for snapshot in each]
        if forks:
            self.kube.apply(*(drive(name, source={"snapshot": name}) for name in forks))
        surveys = self._survey([*DRIVES, *forks])
        return {
            name: judge.Outcome(durability, surveys[name], [surveys[each] for each in rescued[name]])
            for name, (durability, _) in DRIVES.items()
        }

    def _survey(self, drives):
        surveys = {}
        for start in range(0, len(drives), len(BENCH_PATHS)):
            batch = drives[start : start + len(BENCH_PATHS)]
            scripts = (f"python -m workload.survey {path}" for path in BENCH_PATHS[: len(batch)])
            for name, output in zip(batch, self._on_bench(batch, *scripts), strict=True):
                surveys[name] = judge.Survey(**json.loads(output))
                verified = self.kube.sandgate("drive", "verify", name, check=False)
                if verified.returncode:
                    surveys[name].damage.append(f"verify {name}: {verified.stdout}{verified.stderr}")
        return surveys

    def _on_bench(self, drives, *scripts):
        """Run scripts in a Sandbox that has these Drives under no rules."""
        self.kube.apply(sandbox("bench", *map(mount, drives, BENCH_PATHS), template="bench"))
        self.kube.ready("bench")
        outputs = [self.kube.sh("bench", script) for script in scripts]
        self.kube("delete", "sandbox/bench", f"--timeout={support.PATIENCE}s")
        return outputs
