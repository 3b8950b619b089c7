"""Who may copy or replace a root file system, what a copy inherits, and expiry."""

from cluster import support
from cluster.support import manifest, sandbox, sandbox_snapshot, script, template

PRIVATE = {"mode": "Private"}
OWN = "/run/sandbox/fs/secrets/owner/github"
VAULT = "/run/sandbox/fs/secrets/shared/vault"


def fork(name="fork", access=None, **source):
    return manifest("Sandbox", name, {"source": source} | ({"access": access} if access else {}))


def rollback(snapshot):
    change = f'{{"spec": {{"restore": {{"snapshot": "{snapshot}", "token": "1"}}}}}}'
    return "patch", "sandbox/s", "--type=merge", "-p", change


def test_no_checkpoint_gives_a_way_into_a_private_sandbox(kube, alice, bob, ada):
    # These come before what they name, so admission cannot judge them.
    bob.apply(
        sandbox("early", source={"sandbox": "s"}),
        sandbox("early2", source={"snapshot": "snap"}),
        sandbox_snapshot("bobs"),
    )
    alice.apply(sandbox(access=PRIVATE), sandbox_snapshot())
    alice.ready("s", "sandboxsnapshot/snap")
    pod = kube.get("pod", alice.status()["podName"])

    for name in ("early", "early2", "sandboxsnapshot/bobs"):
        assert "it is Private" in bob.reason(name, "SourceDenied")
    bob("delete", "sandbox/early", "sandboxsnapshot/bobs")
    for user in (bob, ada):
        for attempt in (
            (fork(sandbox="s"),),
            (fork(snapshot="snap"),),
            (sandbox_snapshot("x"),),
            rollback("snap"),
        ):
            assert "it is Private" in user.refusal(*attempt)
    stamp = alice.get("sandboxsnapshot/snap")["metadata"]["annotations"]["sandgate.dev/copy"]
    opened = f"sandgate.dev/copy={stamp.replace('Private', 'Shared')}"
    assert "only Sandgate" in bob.refusal("annotate", "--overwrite", "sandboxsnapshot/snap", opened)
    alice.apply(fork(sandbox="s"), verb=("create",))
    assert alice.get("sandbox/fork")["spec"]["access"] == PRIVATE
    alice.ready("fork")

    # What she removes before she opens the door stays out of reach.
    alice.sh("s", "touch /tmp/diary")
    alice.apply(sandbox_snapshot("diary"))
    alice.ready("sandboxsnapshot/diary")
    before = alice.until("sandbox/s", lambda item: item["status"]["checkpoint"])["metadata"]["annotations"]
    alice.sh("s", "rm /tmp/diary; touch /tmp/public")
    alice.sandgate("access", "shared", "s")
    assert "it is Private" in bob.refusal(fork("x", snapshot="diary"))
    assert "it is Private" in bob.refusal(*rollback("diary"))
    assert "Private" in before["sandgate.dev/placement"]
    alice.until(
        "sandbox/s", lambda item: "Private" not in item["metadata"]["annotations"]["sandgate.dev/placement"]
    )
    support.lose_pod(kube, pod)
    alice.replaced("s", pod["metadata"]["name"])
    assert bob.sh("s", "ls /tmp") == "public"
    alice("delete", "sandbox/s")
    assert "it is Private" in bob.refusal(fork("x", snapshot="diary"))


def test_checkpoint_from_behind_a_narrower_door_waits_for_the_owner(kube, ada, alice, bob):
    # While setup runs, no new checkpoint is taken.
    ada.apply(
        template(
            workspaces=[{"name": "dev", "system": {"files": [script("/etc/sandbox.d/setup", "sleep inf")]}}]
        )
    )
    alice.apply(sandbox(access=PRIVATE))

    def setting_up(item):
        return [each["phase"] for each in item["status"].get("workspaces", ())] == ["SettingUp"]

    alice.until("sandbox/s", setting_up)
    alice.sh("s", "touch /tmp/diary")
    bob.pause()
    bob.patch("sandbox/s", "/spec/paused", False)
    pod = kube.get("pod", alice.until("sandbox/s", setting_up)["status"]["podName"])
    alice.sh("s", "rm /tmp/diary")
    alice.sandgate("access", "shared", "s")

    support.lose_pod(kube, pod)

    assert "access confirm" in alice.reason("s", "CheckpointWithheld")
    bob.apply(fork(sandbox="s"))
    bob.reason("fork", "SourceNotReady")
    alice.sandgate("access", "confirm", "s")
    alice.until("sandbox/s", setting_up)
    assert alice.sh("s", "ls /tmp") == "diary"


def test_what_a_visitor_may_have_left_keeps_private_secrets_away(alice, bob):
    alice.sandgate("secret", "set", "github", stdin="token")
    alice.apply(sandbox())
    alice.ready("s")
    bob.sh("s", "touch /tmp/trap")
    alice.apply(sandbox_snapshot())
    alice.ready("sandboxsnapshot/snap")
    alice.pause()

    alice.apply(sandbox(access=PRIVATE, paused=False), fork(snapshot="snap", access=PRIVATE))

    alice.ready("s", "fork")
    for name in ("s", "fork"):
        assert "bob has been inside" in alice.status(name)["secretsWithheld"]
        assert alice.denied(name, f"cat {OWN}", "No such file")
    # Narrowing covers the snapshots from before.
    assert "it is Private" in bob.refusal(fork("x", snapshot="snap"))
    alice.sandgate("access", "confirm", "s")
    assert alice.sh("s", f"cat {OWN}") == "token"
    pod = alice.status()["podName"]
    alice(*rollback("snap"))
    assert "bob has been inside" in alice.replaced("s", pod)["secretsWithheld"]
    assert alice.denied("s", f"cat {OWN}", "No such file")


def test_no_checkpoint_opens_a_restricted_workspace_or_brings_restriction_back(kube, ada, alice):
    def with_lifetime(lifetime):
        setup = script("/etc/sandbox.d/setup", f"cp {VAULT} /tmp/copy; echo >>/tmp/setups")
        return template(
            volumeMounts=[],
            workspaces=[{"name": "dev", "restriction": {"lifetime": lifetime}, "system": {"files": [setup]}}],
        )

    kube.apply(support.secret("vault", "admin-only", value="top-secret"))
    ada.apply(with_lifetime("STARTUP"))
    alice.apply(sandbox())
    alice.ready("s")
    ada.apply(sandbox_snapshot("inside"), fork("twin", sandbox="s"))
    ada.ready("sandboxsnapshot/inside", "twin")
    for attempt in (fork(sandbox="s"), fork(snapshot="inside"), sandbox_snapshot()):
        assert "only admins" in alice.refusal(attempt)
    assert "only admins" in alice.refusal("exec", ada.status("twin")["podName"], "--", "true")
    alice.pause()
    alice.resume()
    assert "only admins" in alice.refusal("exec", alice.status()["podName"], "--", "true")

    ada.sh("s", "rm /tmp/copy; sandgate restriction disable")
    pod = kube.get("pod", alice.status()["podName"])
    support.crash_container(pod)
    support.eventually(lambda: alice.sh("s", "echo in", check=False) == "in")
    alice.ready("s")
    assert "copy" not in alice.sh("s", "ls /tmp")
    assert "only admins" in alice.refusal(*rollback("inside"))
    assert "only admins" in alice.refusal(fork(snapshot="inside"))

    alice.apply(sandbox_snapshot(), fork(snapshot="snap"))
    alice.ready("fork")
    pod = alice.status()["podName"]
    ada(*rollback("inside"))
    alice.replaced("s", pod)
    for name in ("s", "fork"):
        assert not alice.status(name)["workspaces"][0]["restricted"]
        assert alice.denied(name, f"cat {VAULT}", "No such file")
    assert alice.sh("s", "wc -l </tmp/setups") == "1"

    # Files that a member could have changed never meet an admin-only secret.
    ada.apply(with_lifetime("ALWAYS"))
    ada.apply(fork("trojan", snapshot="snap"))
    assert "was not restricted" in ada.reason("trojan", "InvalidClaim")


def test_mistakes_in_a_fork_or_a_restore_are_explained(alice, ada):
    ada.apply(template("other"))
    alice.apply(
        sandbox(), sandbox("never", paused=True), sandbox_snapshot(), sandbox_snapshot("early", of="never")
    )
    alice.ready("sandboxsnapshot/snap")

    assert "has to run" in alice.reason("sandboxsnapshot/early", "SourceNotReady")
    assert "its source's template, t" in alice.refusal(
        sandbox("x", template="other", source={"sandbox": "s"})
    )
    assert "use spec.source" in alice.refusal(sandbox("x", restore={"snapshot": "snap", "token": "1"}))
    assert "another Sandbox" in alice.refusal(sandbox("never", restore={"snapshot": "snap", "token": "1"}))
    assert "not taken yet" in alice.refusal(*rollback("early"))
    alice.apply(fork(snapshot="snap"), verb=("create",))
    support.eventually(lambda: not alice.apply(fork(snapshot="snap"), verb=("replace",), check=False).stderr)
    assert alice.get("sandbox/fork")["spec"]["template"] == "t"
    assert "spec.source: cannot change" in alice.refusal(fork(snapshot="early"))


def test_expiry_pauses_and_deletes_and_leaves_the_drive(alice):
    alice.apply(
        support.drive(), sandbox("s", support.mount(), expiry={"pauseAfter": "1h", "deleteAfter": "1d"})
    )
    alice.ready("s")
    alice.sh("s", "echo kept | tee /tmp/f >/workspace/f")
    assert alice.status()["pausesAt"] < alice.status()["deletesAt"]

    alice.patch("sandbox/s", "/spec/expiry/pauseAfter", "4s")
    alice.reason("s", "Paused")
    alice.patch("sandbox/s", "/spec/expiry", {"pauseAfter": "1h"})
    alice.resume()
    assert alice.sh("s", "cat /tmp/f") == "kept"
    alice.patch("sandbox/s", "/spec/expiry", {"deleteAfter": "1s"})

    alice("wait", "sandbox/s", "--for=delete", "--timeout=60s")
    alice.apply(sandbox("next", support.mount()))
    alice.ready("next")
    assert alice.sh("next", "cat /workspace/f") == "kept"
