"""examples/gitops, as a pipeline applies it."""

import json
import random

import pytest
import yaml
from cluster import support
from cluster.support import condition, mount, sandbox

GITOPS = support.ROOT / "examples/gitops"
# Argo CD runs Lua 5.1 with little of its library, so the check gets no more than this.
HARNESS = """
local check = assert(loadstring(%s))
setfenv(check, {obj = %s, ipairs = ipairs, pairs = pairs})
local health = check()
io.write(health.status, "\\n", health.message)
"""


@pytest.fixture
def pipeline(kube):
    kube("apply", "-f", GITOPS / "pipeline.yaml")
    return kube.as_(f"system:serviceaccount:{kube.namespace}:pipeline")


@pytest.fixture
def manifests(kube):
    return list(yaml.safe_load_all(kube("kustomize", GITOPS / "acme").stdout))


def settled(kube):
    def is_done(item):
        return [condition(item, name).get("status") for name in ("Ready", "Reconciling")] == ["True", "False"]

    support.eventually(lambda: all(map(is_done, kube.get("sandgate")["items"])), what="all to be Ready")


def written(kube):
    """All but the status, and kubectl's own annotation."""
    found = kube.get("sandgate,pods")["items"]
    for item in found:
        del item["status"], item["metadata"]["resourceVersion"]
        item["metadata"].get("annotations", {}).pop("kubectl.kubernetes.io/last-applied-configuration", None)
        if not item["metadata"].get("annotations"):
            item["metadata"].pop("annotations", None)
    return found


@pytest.mark.parametrize("flags", [(), ("--server-side",)], ids=["client-side", "server-side"])
def test_any_order_converges_and_a_repeat_changes_nothing(kube, pipeline, manifests, flags):
    # Once with each thing before what it needs, and once shuffled.
    order = ["Sandbox", "Drive", "SandboxTemplate", "SandboxPolicy"]
    manifests.sort(key=lambda each: order.index(each["kind"]))
    if flags:
        random.Random(1).shuffle(manifests)
    # A sync must leave alone what an owner chose, where the manifest is silent.
    for each in manifests:
        if each["metadata"]["name"] == "alice":
            each["spec"].pop("access", None)

    pipeline.apply(*manifests, verb=("apply", *flags))

    settled(kube)
    assert kube.as_("bob").sh("bob", "echo mine >/workspace/f; cat /workspace/f") == "mine"
    assert kube.get("sandbox/bob")["spec"]["access"]["mode"] == "Private"
    chosen = "shared" if kube.get("sandbox/alice")["spec"]["access"]["mode"] == "Private" else "private"
    kube.as_("alice").sandgate("access", chosen, "alice")
    settled(kube)
    support.eventually(lambda: len(kube.get("pods", "-l", "sandgate.dev/sandbox")["items"]) == 2)
    before = written(kube)
    for verb in (("apply", *flags), ("replace",), ("apply", *flags)):
        assert pipeline.apply(*manifests, verb=("diff", *flags)).stdout == ""
        pipeline.apply(*manifests, verb=verb)
        assert written(kube) == before
    kube("delete", "namespace", kube.namespace, "--timeout=120s")


def test_helm_waits_for_a_chart_of_sandboxes(kube, pipeline, tmp_path):
    def install(name, *manifests, **options):
        chart = tmp_path / name
        (chart / "templates").mkdir(parents=True)
        (chart / "Chart.yaml").write_text(f"apiVersion: v2\nname: {name}\nversion: 1.0.0\n")
        (chart / "templates/all.yaml").write_text(yaml.safe_dump_all(manifests))
        return support.helm(
            "install", name, chart, "--wait", "-n", kube.namespace, *options.pop("flags", ()), **options
        )

    slow = support.script("/etc/sandbox.d/setup", "sleep 4; touch /workspace/set-up")
    template = support.template(workspaces=[{"name": "dev", "system": {"files": [slow]}}])

    install("good", sandbox("s", mount()), support.drive(), template)
    first_look = kube.get("sandbox/s")
    waiting = install("waiting", sandbox("w", mount("missing")), flags=["--timeout=3s"], check=False)

    assert condition(first_look, "Ready")["status"] == "True"
    assert kube.sh("s", "ls /workspace") == "set-up"
    assert waiting.returncode != 0
    assert "Sandbox" in waiting.stderr

    kube.sandgate("pause", "s")
    support.helm("upgrade", "good", tmp_path / "good", "--wait", "--timeout=30s", "-n", kube.namespace)
    kube("wait", "sandbox/s", "--for=condition=Ready=False", "--timeout=1s")
    assert health(kube.get("sandbox/s"))[0] == "Suspended"


def lua(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"[{lua(key)}] = {lua(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return "{" + ", ".join(map(lua, value)) + "}"
    if isinstance(value, str):
        return '"' + "".join(f"\\{byte:03}" for byte in value.encode()) + '"'
    return "nil" if value is None else json.dumps(value)


def health(item):
    entry = yaml.safe_load((GITOPS / "argocd/health.yaml").read_text())["data"]["resource.customizations"]
    script = yaml.safe_load(entry)["sandgate.dev/*"]["health.lua"]
    return tuple(support.run("lua5.1", "-", stdin=HARNESS % (lua(script), lua(item))).stdout.split("\n", 1))


def test_argo_health_check_reads_real_objects(kube, ada, alice):
    failing = {"name": "dev", "system": {"files": [support.script("/etc/sandbox.d/setup", "exit 3")]}}
    ada.apply(
        support.template("broken", workspaces=[failing]), support.manifest("SandboxPolicy", "default", {})
    )
    alice.apply(support.drive(), sandbox("s", mount()), support.snapshot(), support.sandbox_snapshot())
    alice.apply(sandbox("waiting", mount("missing")), sandbox("failed", template="broken"))
    unseen = alice.apply(sandbox("new"), verb=("create", "--dry-run=server", "-o", "json"))
    healthy = "sgs/s", "sgd/d", "sgt/t", "sgp/default", "drivesnapshot/snap", "sandboxsnapshot/snap"
    alice.ready(*healthy)
    alice.reason("waiting", "DriveNotFound")
    alice.reason("failed", "SetupFailed")

    support.eventually(lambda: {health(each) for each in alice.get(*healthy)["items"]} == {("Healthy", "")})
    assert health(json.loads(unseen.stdout))[0] == "Progressing"
    status, message = health(alice.get("sgs/waiting"))
    assert (status, message.partition(":")[0]) == ("Progressing", "DriveNotFound")
    assert health(alice.get("sgs/failed"))[0] == "Degraded"
    # The answer to an edit still has the conditions of the spec before it.
    edited = alice("patch", "sgs/s", "--type=merge", "-p", '{"spec": {"paused": true}}', "-o", "json")
    assert health(json.loads(edited.stdout))[0] == "Progressing"
    alice.reason("s", "Paused")
    assert health(alice.get("sgs/s"))[0] == "Suspended"
