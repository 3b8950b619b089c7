"""Warm claims, and the pool that serves them."""

import collections
import json
import subprocess

import pytest
from cluster import support
from cluster.support import drive, mount, sandbox, system, template

from sandgate_operator.pods import manifests as sandbox_pods

POOL = "sandgate.dev/pool=t"


def idle(kube, count):
    """The pool's pods by name, once it has this many and all are ready."""

    def full():
        pods = [
            pod for pod in kube.get("pods", "-l", POOL)["items"] if "deletionTimestamp" not in pod["metadata"]
        ]
        item = kube.get("sandboxtemplate/t")
        settled = (
            support.condition(item, "PoolFull").get("status") == "True" and item["status"]["idle"] == count
        )
        running = all(pod["status"]["phase"] == "Running" for pod in pods)
        return settled and running and len(pods) == count and {pod["metadata"]["name"]: pod for pod in pods}

    return support.eventually(full, what=lambda: kube("get", "sgt,pods", "-o", "wide").stdout)


def pooled(count, **spec):
    return template(pool={"minIdle": count}, **spec)


# Other tests' pods would change where the scheduler puts the pool's.
@pytest.mark.exclusive
def test_claim_with_everything_gets_a_running_pod_that_held_nothing(kube, ada, alice):
    command = ["sh", "-c", "echo $GREETING >/tmp/greeting; sleep inf"]
    kube.apply(support.secret("org", "shared", value="org-secret"))
    alice.sandgate("secret", "set", "github", stdin="alices-token")
    ada.apply(pooled(2, workspaces=[{"name": "dev", "command": command}]))
    alice.apply(drive(permissions=[{"labels": {"team": "a"}}]))
    before = idle(kube, 2)
    assert {pod["spec"]["nodeName"] for pod in before.values()} == {"node1", "node2"}
    for name, pod in before.items():
        home = f"{support.STATE}/pods/{pod['metadata']['uid']}"
        found = f"cd {home}; find mount journals unbound -type f; ls launchers/dev/environment 2>/dev/null"
        assert support.on_node(pod["spec"]["nodeName"], found, check=False).stdout == ""
        assert "no Sandbox stands behind" in ada.refusal("exec", name, "--", "true")

    acls = support.rules(rw="/workspace/**", deny="/workspace/.env")
    env = [{"name": "GREETING", "value": "it's $HOME"}]
    alice.apply(sandbox("s", mount(acls=acls), labels={"team": "a"}, env=env, access={"mode": "Private"}))
    alice.ready("s")

    status = alice.status()
    pod = kube.get("pod", status["podName"])
    assert status["warm"]
    assert pod["status"]["containerStatuses"] == before[status["podName"]]["status"]["containerStatuses"]
    assert alice.sh("s", "cat /run/sandbox/fs/secrets/owner/github") == "alices-token"
    assert alice.sh("s", "cat /tmp/greeting; touch /workspace/f /data/f") == "it's $HOME"
    assert alice.sh("s", "/var/lib/sandgate/enter printenv GREETING") == "it's $HOME"
    assert alice.denied("s", "touch /workspace/.env")
    assert "Private" in ada.refusal("exec", status["podName"], "--", "true")

    # As if an operator had made a cold pod for it, and died before recording that.
    name = sandbox_pods.name_for("s", alice.get("sandbox/s")["metadata"]["uid"], 0)
    stray = {"apiVersion": "v1", "kind": "Pod", "spec": pod["spec"]}
    kube.apply(
        stray
        | {"metadata": {"name": name, "labels": kube.get("pod", status["podName"])["metadata"]["labels"]}},
        verb=("create",),
    )
    support.eventually(lambda: not kube.exists("pod", name))
    assert alice.status()["podName"] == status["podName"]

    # A pod serves one Sandbox, and one of the same name inherits nothing of it.
    assert status["podName"] not in idle(kube, 2)
    alice.sh("s", "touch /tmp/mark")
    alice("delete", "sandbox/s", "--wait=false")
    alice.apply(sandbox("next", mount(), labels={"team": "a"}))
    alice("wait", "sandbox/s", "--for=delete", "--timeout=60s")
    alice.apply(sandbox("s"))
    alice.ready("s", "next")
    assert not kube.exists("pod", status["podName"])
    assert alice.sh("s", "ls /data; ls /tmp; find /run/sandbox/fs -type f -printf %f").split() == [
        "greeting",
        "org",
    ]
    # Its cache has the Drive.
    assert (alice.status("next")["warm"], alice.status("next")["nodeName"]) == (True, status["nodeName"])


def test_claim_never_gets_an_old_a_forged_or_a_cordoned_pod(kube, ada, alice, only_on):
    def marked(mark):
        return pooled(2, workspaces=[{"name": "dev", "env": [{"name": "MARK", "value": mark}]}])

    ada.apply(marked("old"))
    old = idle(kube, 2)
    kube.apply(marked("new"), sandbox("s"))
    alice.ready("s")
    assert alice.sh("s", "echo $MARK") == "new"
    fresh = idle(kube, 2)
    assert not fresh.keys() & old.keys()

    ada.patch("sandboxtemplate/t", "/spec/volumeMounts/0/acls", support.rules(ro="/workspace/**"))
    assert idle(kube, 2).keys() == fresh.keys()

    genuine = next(iter(fresh.values()))
    meta = {"name": "sgs-forged"} | {field: genuine["metadata"][field] for field in ("labels", "annotations")}
    kube.apply(
        {"apiVersion": "v1", "kind": "Pod", "metadata": meta, "spec": genuine["spec"]}, verb=("create",)
    )
    only_on("node1")
    alice.apply(sandbox("a"), sandbox("b"))
    alice.ready("a", "b")
    assert [alice.status(name)["nodeName"] for name in "ab"] == ["node1", "node1"]
    assert alice.denied("a", "touch /workspace/f")
    assert {pod["spec"]["nodeName"] for pod in idle(kube, 2).values()} == {"node1"}
    assert "sgs-forged" not in kube("get", "sandboxes", "-o", "yaml").stdout

    ada("delete", "sandboxtemplate/t")
    support.eventually(lambda: not kube.get("pods", "-l", POOL)["items"])
    assert alice.sh("a", "echo alive") == "alive"


def test_pod_that_cannot_start_is_never_claimed_and_the_template_says_why(kube, ada, alice):
    ada.apply(pooled(1, pod={"nodeSelector": {"no": "such"}}))
    support.eventually(
        lambda: "cannot be scheduled" in kube.reason("sandboxtemplate/t", "Filling", of="PoolFull")
    )
    (waiting,) = kube.get("pods", "-l", POOL)["items"]

    alice.apply(sandbox())

    alice.reason("s", "PodPending")
    assert alice.status()["podName"] != waiting["metadata"]["name"]


def leader():
    """Its pod's name, and its process on node1."""
    name = system.get("lease/sandgate-operator")["spec"]["holderIdentity"]
    found = support.on_node("node1", f"grep -lazx POD_NAME={name} /proc/[0-9]*/environ", check=False).stdout
    (pid,) = (path.split("/")[2] for path in found.split())
    return name, pid


@pytest.mark.exclusive
def test_fifty_claims_on_ten_pods_end_one_to_one_whatever_befalls_the_operators(kube, ada, alice):
    names = [f"s{number}" for number in range(50)]
    ada.apply(pooled(10, volumeMounts=[{"name": "data", "mountPath": "/data", "readOnly": True}]))
    # They wait for their Drive, and so all claim at one moment.
    alice.apply(*(sandbox(name, mount(at="/data")) for name in names), verb=("create",))
    warm = idle(kube, 10)
    first, frozen = leader()

    def placed():
        items = kube.get("sandboxes")["items"]
        stamps = {
            item["metadata"]["name"]: item["metadata"]["annotations"].get("sandgate.dev/placement")
            for item in items
        }
        return {
            name: json.loads(stamp)["pod"]
            for name, stamp in stamps.items()
            if stamp and json.loads(stamp)["pod"]
        }

    taken = [*kube.command, "get", "pods", "-l", "sandgate.dev/sandbox", "--watch", "-o", "name"]
    with subprocess.Popen(taken, stdout=subprocess.PIPE) as watch:
        alice.apply(drive())
        watch.stdout.readline()
        support.on_node("node1", f"kill -STOP {frozen}")
        watch.kill()
    try:
        begun = len(placed())
        assert begun < len(names)
        support.eventually(lambda: system.get("lease/sandgate-operator")["spec"]["holderIdentity"] != first)
        _, second = leader()
    finally:
        # It wakes in the middle of its writes, with a view that is long out of date.
        support.on_node("node1", f"kill -CONT {frozen}")
    support.on_node("node1", f"kill -KILL {second}")

    kube("wait", "sandboxes", "--all", "--for=condition=Ready", "--timeout=230s")
    uids = {name: pod["uid"] for name, pod in placed().items()}

    def labelled():
        pods = kube.get("pods", "-l", "sandgate.dev/sandbox")["items"]
        return sorted(
            (pod["metadata"]["labels"]["sandgate.dev/sandbox"], pod["metadata"]["uid"]) for pod in pods
        )

    assert len(set(uids.values())) == len(names)
    support.eventually(lambda: labelled() == sorted(uids.items()), what=labelled)
    assert warm.keys() & {pod["name"] for pod in placed().values()}
    # The agents agree: each pod was told of one Sandbox, and that is the one which has it.
    kept = f"jq -c '.terms | [.namespace, .claim.sandbox, .pod_uid]' {support.STATE}/pods/*/assignment.json"
    told = [
        json.loads(line) for node in ("node1", "node2") for line in support.on_node(node, kept).stdout.split()
    ]
    served = collections.Counter((name, uid) for where, name, uid in told if where == kube.namespace and name)
    assert served == collections.Counter(uids.items())
    idle(kube, 10)
    support.eventually(support.installation_is_up)
    kube("delete", "namespace", kube.namespace, "--timeout=230s")
