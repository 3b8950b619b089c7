"""Driving the local cluster through plain kubectl, as different users."""

import contextlib
import json
import os
import pathlib
import re
import socket
import subprocess
import sys
import time
import urllib.parse

import outside
from cluster import direct

ROOT = pathlib.Path(__file__).resolve().parents[2]
KUBECONFIG = ROOT / ".dev/kubeconfig"
OUTSIDE = ROOT / ".dev/outside"
CHART = ROOT / "charts/sandgate"
SYSTEM = "sandgate-system"
NODES = "node1", "node2"
STATE = "/var/lib/sandgate"
PATIENCE = int(os.environ.get("SANDGATE_TEST_PATIENCE", "120"))
SIDE_BY_SIDE = "PYTEST_XDIST_WORKER" in os.environ
# How a server that wants a client certificate looks to a client with none.
TLS_REFUSALS = "CERTIFICATE_REQUIRED", "RemoteDisconnected", "reset by peer", "EOF"
# Answers each line with the value of that expression, or with its error.
EVALUATOR = """
import os, sys
log = os.open("/workspace/log", os.O_RDWR | os.O_CREAT | os.O_APPEND)
gone = os.open("/workspace/gone", os.O_RDWR | os.O_CREAT)
os.write(gone, b"unlinked")
os.unlink("/workspace/gone")
def uncached(file):
    os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
    return os.pread(file, 99, 0)
for line in sys.stdin:
    try:
        print(eval(line), flush=True)
    except OSError as error:
        print(error.strerror, flush=True)
"""


def run(*command, stdin=None, check=True, timeout=240):
    done = subprocess.run(command, input=stdin, capture_output=True, text=True, timeout=timeout)
    assert not check or done.returncode == 0, f"{command} failed:\n{done.stdout}{done.stderr}"
    return done


def helm(*arguments, **options):
    return run(ROOT / ".dev/bin/helm", "--kubeconfig", KUBECONFIG, "-n", SYSTEM, *arguments, **options)


def on_node(node, script, **options):
    return run(ROOT / "dev/node.sh", "exec", node, "sh", "-c", script, **options)


def eventually(probe, *, what="it", seconds=PATIENCE):
    deadline = time.monotonic() + seconds
    while not (result := probe()):
        assert time.monotonic() < deadline, f"waited in vain for {what() if callable(what) else what}"
        time.sleep(0.2)
    return result


def manifest(kind, name, spec, labels=None):
    meta = {"name": name} | ({"labels": labels} if labels else {})
    return {"apiVersion": "sandgate.dev/v1alpha1", "kind": kind, "metadata": meta, "spec": spec}


def template(name="t", **spec):
    mounts = [
        {"name": "workspace", "mountPath": "/workspace"},
        {"name": "data", "mountPath": "/data", "readOnly": True},
    ]
    return manifest("SandboxTemplate", name, {"volumeMounts": mounts} | spec)


def on(node):
    """A template's `pod`, for a test that cares only where its own pods run."""
    return {"nodeSelector": {"kubernetes.io/hostname": node}}


def stubborn_template():
    """Its pod stays for the whole grace period."""
    return template(workspaces=[{"name": "dev", "command": ["sh", "-c", "trap '' TERM; sleep inf"]}])


def drive(name="d", **spec):
    return manifest("Drive", name, spec)


def snapshot(name="snap", of="d"):
    return manifest("DriveSnapshot", name, {"drive": of})


def sandbox_snapshot(name="snap", of="s"):
    return manifest("SandboxSnapshot", name, {"sandbox": of})


def sandbox(name="s", *mounts, labels=None, **spec):
    return manifest("Sandbox", name, {"template": "t", "mounts": list(mounts)} | spec, labels)


def mount(name="d", at="/workspace", **more):
    return {"drive": name, "mountPoint": at} | more


def rules(**paths):
    """rules(rw="/a/**", deny=["/a/b", "/a/c"])"""
    listed = {access: [each] if isinstance(each, str) else each for access, each in paths.items()}
    return [{"path": path, "access": access} for access, each in listed.items() for path in each]


def secret(name, scope, **data):
    meta = {"name": name, "labels": {"sandgate.dev/secret": scope}}
    return {"apiVersion": "v1", "kind": "Secret", "metadata": meta, "stringData": data}


def connects(address, port):
    with contextlib.suppress(OSError), socket.create_connection((address, port), timeout=2):
        return True
    return False


@contextlib.contextmanager
def terminal():
    ours, theirs = os.openpty()
    try:
        yield theirs
    finally:
        os.close(ours)
        os.close(theirs)


def script(path, text):
    return {"path": path, "mode": "0755", "content": f"#!/bin/sh\n{text}\n"}


def condition(item, name):
    found = [each for each in item["status"].get("conditions", ()) if each["type"] == name]
    return found[0] if found and found[0]["observedGeneration"] == item["metadata"]["generation"] else {}


class Kubectl:
    """One user in one namespace. With no user, the cluster's administrator."""

    def __init__(self, namespace, user=None):
        self.namespace, self.user = namespace, user
        self.command = [ROOT / ".dev/bin/kubectl", "--kubeconfig", KUBECONFIG, "-n", namespace]
        self.command += ["--as", user] if user else []

    def __call__(self, *arguments, **options):
        return run(*self.command, *arguments, **options)

    def as_(self, user):
        return Kubectl(self.namespace, user)

    def apply(self, *manifests, verb=("apply",), check=True, **options):
        for _ in range(5):
            done = self(*verb, "-f", "-", stdin="\n".join(map(json.dumps, manifests)), check=False, **options)
            # `kubectl replace` reads and then writes, and the operator may write in between.
            if verb != ("replace",) or "the object has been modified" not in done.stderr:
                break
        assert not check or done.returncode == 0, f"{done.args} failed:\n{done.stdout}{done.stderr}"
        return done

    def refusal(self, *arguments):
        """What is said when applying a manifest, or running a command, fails."""
        attempt = self.apply if isinstance(arguments[0], dict) else self
        done = attempt(*arguments, check=False)
        assert done.returncode != 0, f"it was accepted: {done.stdout}"
        return done.stderr

    def get(self, *what):
        kind, *rest = "/".join(what).split("/")
        if len(rest) == 1 and not rest[0].startswith("-"):
            found = direct.get(KUBECONFIG, kind, *rest, namespace=self.namespace, user=self.user)
            if found:
                return found
        return json.loads(self("get", *what, "-o", "json").stdout)

    def call(self, method, what, body=None, *, expected=None):
        """With no kubectl to start, calls follow each other within milliseconds."""
        code, answer = direct.call(KUBECONFIG, method, what, body, namespace=self.namespace, user=self.user)
        assert expected is None or code in expected, answer
        return code, answer

    def create(self, manifest):
        return self.call("POST", f"{manifest['kind'].lower()}/", manifest)

    def find(self, what):
        code, answer = self.call("GET", what, expected=(200, 404))
        return answer if code == 200 else None

    def merge(self, what, spec):
        self.call("PATCH", what, {"spec": spec}, expected=[200])

    def delete(self, what):
        """It does not wait."""
        self.call("DELETE", what, expected=(200, 202))

    def exists(self, *what):
        return bool(self("get", *what, "--ignore-not-found", "-o", "name").stdout)

    def patch(self, what, path, value):
        self("patch", what, "--type=json", "-p", json.dumps([{"op": "add", "path": path, "value": value}]))

    def until(self, what, holds):
        last = {}

        def probe():
            last.update(self.get(what))
            return holds(last) and last

        return eventually(
            probe, what=lambda: f"{what}, whose status is {json.dumps(last['status'], indent=1)}"
        )

    def reason(self, what, reason, *, of="Ready"):
        """Wait for a condition's reason, and return its message."""
        what = what if "/" in what else f"sandbox/{what}"
        return condition(self.until(what, lambda item: condition(item, of).get("reason") == reason), of)[
            "message"
        ]

    def ready(self, *names):
        for name in names:
            self.reason(name, "Ready")

    def status(self, name="s"):
        return self.get("sandbox", name)["status"]

    def replaced(self, name, pod):
        """Wait until the Sandbox is Ready in another pod than this."""
        return self.until(
            f"sandbox/{name}",
            lambda item: (
                item["status"].get("podName") != pod and condition(item, "Ready").get("status") == "True"
            ),
        )["status"]

    def pause(self, name="s"):
        self.patch(f"sandbox/{name}", "/spec/paused", True)
        self.reason(name, "Paused")

    def resume(self, name="s"):
        self.patch(f"sandbox/{name}", "/spec/paused", False)
        self.ready(name)

    def sh(self, name, text, *, workspace=None, check=True):
        """The script's output, with its errors."""
        target = [self.status(name)["podName"], *(["-c", workspace] if workspace else [])]
        done = self("exec", *target, "--", "sh", "-ec", text, check=check)
        # kubectl 1.30 now and then logs this about an empty message that came early.
        return (done.stdout + re.sub(r"E\d{4} .* Unknown stream id .*\n", "", done.stderr)).strip()

    @contextlib.contextmanager
    def running(self, name, *command):
        """A program in the Sandbox, with pipes to it. Its input ends with the block."""
        whole = [*self.command, "exec", "-i", self.status(name)["podName"], "--", *command]
        with subprocess.Popen(whole, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
            try:
                yield process
            except BaseException:
                process.kill()
                raise

    @contextlib.contextmanager
    def evaluator(self, name):
        """Evaluates expressions in one process of the pod, which keeps the files `log` and `gone` open."""
        with self.running(name, "python", "-c", EVALUATOR) as process:

            def evaluate(expression):
                print(expression, file=process.stdin, flush=True)
                return process.stdout.readline().strip()

            try:
                assert evaluate("os.write(log, b'1')") == "1"
                yield evaluate
            finally:
                process.kill()

    def denied(self, name, text, error="Permission denied"):
        return error in self.sh(name, text, check=False)

    def set_rules(self, name, acls, index=0):
        self.patch(f"sandbox/{name}", f"/spec/mounts/{index}/acls", acls)
        self("wait", f"sandbox/{name}", "--for=condition=RulesApplied", f"--timeout={PATIENCE}s")

    def sandgate(self, *arguments, **options):
        """The command, with this user's kubectl options."""
        return run(*self._sandgate(arguments), **options)

    def _sandgate(self, arguments):
        # For `run`, `exec` and `ssh`, whatever follows the program is that program's.
        at = 1 if arguments[0] in ("run", "exec", "ssh") else len(arguments)
        program = pathlib.Path(sys.executable).with_name("sandgate")
        return [program, *arguments[:at], *self.command[1:], *arguments[at:]]

    def started(self, *arguments):
        """As `sandgate`, in the background."""
        words = self._sandgate(arguments)
        return subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)

    def audit(self, item, **query):
        """The records of a Sandbox, given as an object or by name."""
        if isinstance(item, dict):
            item, query = item["metadata"]["name"], query | {"uid": item["metadata"]["uid"]}
        records, mark = [], {"cursor": "", "done": False}
        while not mark["done"]:
            route = self.audit_route(item, **query, cursor=mark["cursor"])
            *lines, mark = map(json.loads, self("get", "--raw", route).stdout.splitlines())
            records += [each for each in lines if "kind" not in each]
        return records

    def audit_route(self, name, **query):
        sandboxes = f"/apis/data.sandgate.dev/v1alpha1/namespaces/{self.namespace}/sandboxes"
        return f"{sandboxes}/{name}/audit?{urllib.parse.urlencode(query)}"


system = Kubectl(SYSTEM)


def own_pods(component, node=None):
    labels, fields = f"app.kubernetes.io/component in ({component})", f"spec.nodeName={node}" if node else ""
    found = direct.get(KUBECONFIG, "pod", namespace=SYSTEM, labelSelector=labels, fieldSelector=fields)
    return (found or system.get("pods", "-l", labels, "--field-selector", fields))["items"]


def installation_is_up():
    """Two operators run, and an agent and a keeper on each node, and admission answers."""
    pods = own_pods("operator,agent,keeper")
    ready = [
        pod
        for pod in pods
        if "deletionTimestamp" not in pod["metadata"]
        and any(each["ready"] for each in pod["status"].get("containerStatuses", ()))
    ]
    images = {pod["spec"]["containers"][0]["image"] for pod in pods}
    nodes = {*NODES, *(pod["spec"]["nodeName"] for pod in ready)}
    return (
        len(pods) == len(ready) == 2 + 2 * len(nodes)
        and len(images) == 1
        and system.apply(drive("probe"), verb=("create", "--dry-run=server"), check=False).returncode == 0
        and system("get", "--raw", "/apis/data.sandgate.dev/v1alpha1", check=False).returncode == 0
    )


def replace_crashed_agents():
    """Before a test kills one, since the kubelet waits twice as long after each crash of a container."""
    for pod in own_pods("agent"):
        if pod["status"]["containerStatuses"][0]["restartCount"]:
            system("delete", "pod", pod["metadata"]["name"])
            eventually(installation_is_up)


def worker_of(pod):
    """The process, on the pod's node, that has its resume log mapped."""
    search = f"grep -l sandgate-ledger-{pod['metadata']['uid']} /proc/[0-9]*/maps 2>/dev/null"
    (found,) = on_node(pod["spec"]["nodeName"], search, check=False).stdout.split()
    return found.split("/")[2]


def assert_same_pod(user, pod):
    user.ready("s")
    now = user.get("pod", user.status()["podName"])
    assert now["metadata"]["uid"] == pod["metadata"]["uid"]
    assert now["status"]["containerStatuses"][0]["restartCount"] == 0


def assert_no_trace(pod):
    uid = pod["metadata"]["uid"]
    look = f"grep {uid} /proc/self/mountinfo; ls -d {STATE}/pods/{uid} 2>/dev/null"
    eventually(lambda: on_node(pod["spec"]["nodeName"], look, check=False).stdout == "")


def crash_container(pod, **options):
    """Kill its first workspace with no warning. The kubelet starts it again."""
    container = pod["status"]["containerStatuses"][0]["containerID"].rpartition("/")[2]
    on_node(pod["spec"]["nodeName"], f"ctr -n k8s.io tasks kill --signal KILL {container}", **options)


def lose_pod(kube, pod):
    """End it with no chance of a checkpoint."""
    node, name = pod["spec"]["nodeName"], pod["metadata"]["name"]
    container = kube.get("pod", name)["status"]["containerStatuses"][0]["containerID"].rpartition("/")[2]
    on_node(node, f"ctr -n k8s.io tasks kill --signal STOP {container}")
    kube("delete", "pod", name, "--grace-period=1", "--wait=false")


def process_of(component, node):
    """The first process of that node's agent or keeper."""
    (pod,) = own_pods(component, node)
    container = pod["status"]["containerStatuses"][0]["containerID"].rpartition("/")[2]
    return on_node(
        node, f"ctr -n k8s.io tasks list | awk '$1 == \"{container}\" {{print $2}}'"
    ).stdout.strip()


def wait_for_namespaces():
    """Every test's namespace has to go away, whatever state it was left in."""
    system("wait", "namespace", "-l", "sandgate-test", "--for=delete", "--timeout=200s")


def install(**values):
    """Upgrade to just these values, and wait until every part runs with them."""
    settings = [f"--set-json={key}={json.dumps(value)}" for key, value in values.items()]
    helm("upgrade", "--install", "sandgate", CHART, "--wait", "--reset-values", *settings)
    operator = system.get("deploy/sandgate-operator")["spec"]["template"]["spec"]["containers"][0]
    stated = json.loads(operator["env"][0]["value"])
    store, wanted = (
        stated["store"],
        {"store_url": stated["store"]["url"], "resend_requests": stated["agent"]["resendRequests"]},
    )

    def agents_follow():
        containers = [pod["spec"]["containers"][0] for pod in own_pods("agent")]
        return all(
            json.loads(each["env"][0]["value"]).items() >= wanted.items()
            and {variable["name"] for variable in each["env"] if "AWS" in variable["name"]}
            == set(store["env"])
            and json.loads(each["env"][0]["value"]).get("egress", {}).get("nameservers")
            == stated["egress"]["nameservers"]
            for each in containers
        )

    eventually(lambda: agents_follow() and installation_is_up(), what="the upgrade")


@contextlib.contextmanager
def outside_world():
    """A resolver and servers in the control plane's network namespace, which the nodes get a route to."""
    layout = run(
        "bash",
        "-c",
        f'source {ROOT}/dev/lib.sh; source {ROOT}/dev/native/layout.sh; echo "$HUB $API_ADDRESS"',
    )
    hub, gateway = layout.stdout.split()
    with contextlib.closing(outside.Outside(OUTSIDE, ["nsenter", f"--net=/run/netns/{hub}"])) as made:
        for node in system.get("nodes")["items"]:
            routes = (f"ip route replace {each} via {gateway}" for each in (outside.ADDRESS, outside.PRIVATE))
            on_node(node["metadata"]["name"], "; ".join(routes))
        yield made
