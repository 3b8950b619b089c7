"""What a release made, and whatever runs on it, survives an upgrade to the checkout."""

import json

import pytest
from cluster import support
from cluster.commands_api import Commands
from cluster.support import drive, mount, rules, sandbox, system

pytestmark = pytest.mark.exclusive

RELEASES = ["05a3f3d"]
PRIVATE_SECRET = "/run/sandbox/fs/secrets/owner/key"
RULES = rules(rw="/workspace/**", deny="/workspace/.env")


def remove_installation():
    """With its kinds, keys and node state, so that the release finds nothing that later code wrote."""
    support.wait_for_namespaces()
    kinds = system("get", "crds", "-o", "name").stdout.split()
    ours = [each for each in kinds if each.endswith(".sandgate.dev")]
    system("delete", "sandgate", "--all", "--all-namespaces", f"--timeout={support.PATIENCE}s")
    support.helm("uninstall", "sandgate")
    system("delete", *ours)
    support.eventually(lambda: not system.get("pods")["items"], what="Sandgate's pods to go")
    system("delete", "secrets,configmaps,leases", "--all")
    for node in support.NODES:
        support.on_node(node, f"find {support.STATE} -mindepth 1 -delete")


@pytest.fixture(params=RELEASES)
def release(request, installation):
    commit = request.param
    source = support.run(support.ROOT / "dev/release.sh", commit, timeout=500).stdout.strip()
    remove_installation()
    try:
        support.helm("install", "sandgate", f"{source}/charts/sandgate", f"--set-string=image.tag={commit}")
        support.eventually(support.installation_is_up, what=f"release {commit}")
        yield commit
    finally:
        support.install()


def running_tags():
    pods = support.own_pods("operator,agent,keeper")
    return {pod["spec"]["containers"][0]["image"].rpartition(":")[2] for pod in pods}


def test_everything_that_a_release_made_survives_an_upgrade(release, kube, ada, alice, bob):
    ada.apply(support.template("pooled", pool={"minIdle": 1}))
    alice.sandgate("secret", "set", "key", stdin="alices-key")
    private = {"mode": "Private"}
    alice.apply(drive(), sandbox("s", mount(acls=RULES), access=private), sandbox("paused"))
    # The checkout refuses these three in a manifest.
    vault = {"name": "vault", "restriction": {"lifetime": "ALWAYS"}, "lockdown": {}}
    ada.apply(support.template("locked", workspaces=[{"name": "dev"}, vault]))
    many, long = [{"name": f"V{n}"} for n in range(1100)], [{"name": "A", "value": "x" * 140_000}]
    alice.apply(sandbox("large", template="locked", env=many), sandbox("stuck", env=long), verb=("create",))
    alice.ready("s", "paused", "large")
    alice.sh("paused", "echo home >~/note; echo unbound >/workspace/f")
    alice.sh("s", "echo before >/workspace/f; echo root >/tmp/f")
    assert alice.denied("s", "touch /workspace/.env")
    alice.apply(support.snapshot("of-drive"), support.sandbox_snapshot("of-sandbox", "paused"))
    alice.ready("drivesnapshot/of-drive", "sandboxsnapshot/of-sandbox")
    alice.pause("paused")
    kube.reason("sandboxtemplate/pooled", "Full", of="PoolFull")
    pod = alice.get("pod", alice.status()["podName"])

    with alice.evaluator("s") as inside:
        inside(f"(secret := os.open({PRIVATE_SECRET!r}, os.O_RDONLY))")
        records = support.eventually(lambda: alice.audit("s"))
        assert "/workspace/.env" in {each.get("path") for each in records if each["verdict"] == "denied"}
        assert running_tags() == {release}

        support.install()

        assert release not in running_tags()
        still_open = "os.write(log, b'2'), uncached(log), uncached(gone), uncached(secret)"
        assert inside(still_open) == "(1, b'12', b'unlinked', b'alices-key')"
        # The new agent has the last word on entry and rules, from what the old one saved.
        assert "Private" in bob.refusal("exec", pod["metadata"]["name"], "--", "true")
        assert alice.denied("s", "touch /workspace/.env")
        alice.set_rules("s", rules(rw="/workspace/**", ro="/workspace/log"))
        assert inside("os.write(log, b'3')") == "Permission denied"

    support.assert_same_pod(alice, pod)
    outdated = Commands(alice).refusal("PUT", "/a", {"args": ["true"]})
    assert (outdated.reason, "sandgate pause s" in str(outdated)) == ("PodOutdated", True)
    assert alice.sandgate("secret", "list").stdout == "key\n"
    assert {json.dumps(each) for each in records} <= {json.dumps(each) for each in alice.audit("s")}

    alice.merge("sandbox/stuck", {"env": [{"name": "A", "value": "short"}]})
    alice.pause("large")
    alice.merge("sandbox/large", {"paused": False})
    alice.sh("s", "echo after >/workspace/f")
    alice.pause()
    alice.apply(
        drive("fork", source={"snapshot": "of-drive"}),
        sandbox("on-fork", mount("fork")),
        sandbox("from-snapshot", source={"snapshot": "of-sandbox"}),
        sandbox("warm", template="pooled"),
    )
    alice.resume("paused")
    alice.resume()
    alice.ready("on-fork", "from-snapshot", "warm", "large", "stuck")
    alice("delete", "sandbox/large")
    for name in ("paused", "from-snapshot"):
        assert alice.sh(name, "cat ~/note /workspace/f").split() == ["home", "unbound"]
    assert alice.sh("on-fork", "cat /workspace/f") == "before"
    everything = f"cat /tmp/f /workspace/f /workspace/log {PRIVATE_SECRET}"
    assert alice.sh("s", everything).split() == ["root", "after", "12alices-key"]
    # Idle pods that the release made have been replaced, and so has a pod that was paused.
    assert [Commands(alice, name).run("echo runs")["stdout"] for name in ("warm", "s")] == ["runs\n"] * 2
    alice.sandgate("drive", "verify", "d")
