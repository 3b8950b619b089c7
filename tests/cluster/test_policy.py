"""A namespace's policy, by every way to make a Sandbox or a Drive."""

import concurrent.futures
import threading

import pytest
from cluster.support import (
    KUBECONFIG,
    drive,
    eventually,
    manifest,
    mount,
    sandbox,
    sandbox_snapshot,
    snapshot,
    template,
)

import sandgate


def policy(**spec):
    return manifest("SandboxPolicy", "default", spec)


def said(user, *arguments):
    done = user.sandgate(*arguments, check=False)
    assert done.returncode != 0, done.stdout
    return done.stderr


def at_once(attempts):
    """The status and answer of each."""
    start = threading.Barrier(len(attempts))

    def attempt(call):
        start.wait()
        return call()

    with concurrent.futures.ThreadPoolExecutor(len(attempts)) as pool:
        return list(pool.map(attempt, attempts))


def test_only_allowed_templates_start_pods_and_tightening_stops_none(ada, alice):
    ada.apply(template("locked-1"))
    alice.apply(sandbox(), sandbox("asleep", paused=True), sandbox_snapshot())
    alice.ready("s", "sandboxsnapshot/snap")
    pod = alice.status()["podName"]
    alice.apply(manifest("Sandbox", "early", {"source": {"snapshot": "later"}}))

    ada.apply(policy(allowedTemplates=["locked-*"]))

    why = "allowedTemplates does not allow"
    assert f"{why} default; use locked-*" in alice.refusal(manifest("Sandbox", "none", {}))
    assert f"{why} t" in ada.refusal(sandbox("new"))
    for command in (
        ["create", "new"],
        ["fork", "s", "new"],
        ["fork", "--snapshot", "snap", "new"],
        ["resume", "asleep"],
        ["restore", "s", "snap"],
        ["upgrade", "s"],
    ):
        assert why in said(alice, *command), command
    alice.apply(sandbox_snapshot("later"))
    assert why in alice.reason("early", "PolicyRefused")
    alice.merge("sandbox/s", {"audit": "All"})
    alice.ready("s")
    assert alice.status()["podName"] == pod
    alice.sandgate("create", "new", "--template", "locked-1")
    ada.merge("sandboxpolicy/default", {"allowedTemplates": ["t"]})
    alice.ready("early")


def test_under_owner_management_only_the_owner_or_an_admin_manages(kube, ada, alice, bob):
    ada.apply(policy(management="Owner"))
    alice.apply(sandbox(), sandbox("other", paused=True))
    alice.ready("s")

    for command in (
        ["pause", "s"],
        ["resume", "other"],
        ["delete", "s"],
        ["acl", "set", "s", "--ro", "/workspace/**"],
        ["expiry", "s", "--delete-after", "1s"],
    ):
        assert "only alice or an admin" in said(bob, *command), command
    assert "only alice or an admin" in bob.refusal("annotate", "sandbox/s", "a=b")
    assert "only alice or an admin" in bob.refusal("delete", "sandbox", "--all")
    assert bob.sh("s", "echo in") == "in"
    ada.pause()
    alice("delete", "sandbox/s", "--cascade=foreground")
    kube("delete", "namespace", kube.namespace)


def test_of_twenty_requests_at_once_only_those_that_fit_get_in(ada, alice, bob):
    ada.apply(policy(limits={"sandboxesPerOwner": 7, "runningPerOwner": 2, "storage": "10Gi"}))

    def admitted(answers, why):
        assert all(why in answer["message"] for code, answer in answers if code >= 300), answers
        return sum(code < 300 for code, _ in answers)

    # With no such template they get no pods.
    made = at_once([lambda n=n: alice.create(sandbox(f"s{n}", template="x", paused=True)) for n in range(20)])
    assert admitted(made, "limits.sandboxesPerOwner is 7, and alice has 7") == 7
    names = [each["metadata"]["name"] for each in alice.get("sandboxes")["items"]]
    resume = {"spec": {"paused": False}}
    resumed = at_once([lambda n=n: alice.call("PATCH", f"sandbox/{n}", resume) for n in names])
    assert admitted(resumed, "limits.runningPerOwner is 2, and alice has 2 running") == 2
    drives = at_once([lambda n=n: (alice, bob)[n % 2].create(drive(f"d{n}", quota="3Gi")) for n in range(20)])
    assert admitted(drives, "limits.storage is 10Gi, and Drives take 9Gi") == 3
    assert bob.create(sandbox("bobs", template="x"))[0] == 201

    alice("delete", "sandbox", names[0])
    assert alice.create(sandbox("again", template="x", paused=True))[0] == 201


def test_forks_drafts_and_undeletes_count_and_what_is_past_a_limit_stays(kube, ada, alice):
    alice.apply(drive(quota="2Gi"), drive("gone", quota="2Gi"), drive("old"), sandbox())
    alice.ready("drive/d", "drive/gone", "s")
    alice.sandgate("drive", "delete", "gone")
    ada.apply(policy(limits={"storage": "3Gi", "runningPerOwner": 2}, defaults={"driveQuota": "2Gi"}))

    full = "limits.storage is 3Gi, and Drives take 2Gi"
    assert full in said(alice, "drive", "fork", "d", "copy")
    assert full in said(alice, "drive", "undelete", "gone")
    assert full in said(alice, "create", "draft", "--template", "t", "--mount", "d:/workspace", "--draft")
    for quota in ("100Ti", None):
        assert full in alice.call("PATCH", "drive/d", {"spec": {"quota": quota}})[1]["message"]

    ada.merge("sandboxpolicy/default", {"limits": {"storage": "2Gi", "runningPerOwner": 0}})
    with sandgate.Client(kubeconfig=KUBECONFIG, namespace=kube.namespace, as_user="alice") as client:
        with pytest.raises(sandgate.Error, match="runningPerOwner is 0, and alice has 1 running"):
            client.sandboxes.get("s").fork()
        assert client.sandboxes.get("s").run("echo still").stdout == "still\n"
    alice.merge("drive/old", {"durability": "Store"})
    alice.merge("drive/d", {"quota": "1Gi"})
    ada.merge("sandboxpolicy/default", {"limits": {"runningPerOwner": None}})
    alice.apply(sandbox("first", mount(draft=True)))
    alice.ready("first")
    alice.apply(sandbox("second", mount(draft=True)))
    assert "Drives take 2Gi" in alice.reason("second", "PolicyRefused")


def test_defaults_fill_in_only_what_is_not_stated_and_snapshots_expire(ada, alice):
    expiry = {"pauseWhenIdle": "30m", "deleteAfter": "7d"}
    ada.apply(
        policy(defaults={"expiry": expiry, "driveQuota": "1Gi", "snapshotExpiry": {"deleteAfter": "4s"}})
    )
    kept = snapshot("kept")
    kept["spec"]["expiry"] = {"deleteAfter": "1h"}

    alice.apply(drive(), drive("own", quota="5Gi"), sandbox(), sandbox("own", paused=True, expiry={}))
    alice.apply(snapshot(), kept, sandbox_snapshot())

    assert [alice.get(f"drive/{name}")["spec"]["quota"] for name in ("d", "own")] == ["1Gi", "5Gi"]
    assert [alice.get(f"sandbox/{name}")["spec"]["expiry"] for name in ("s", "own")] == [expiry, {}]
    eventually(lambda: not alice.find("drivesnapshot/snap") and not alice.find("sandboxsnapshot/snap"))
    alice.ready("drivesnapshot/kept")


def test_a_private_sandbox_on_an_open_drive_is_told_how_to_close_it(alice, bob):
    alice.apply(drive())
    create = "create", "--template", "t", "--access", "Private", "--mount", "d:/workspace", "--no-wait"

    warning = alice.sandgate(*create, "first").stderr
    assert "every member can read Drive d" in warning
    alice.sandgate(*warning.partition("To close it: sandgate ")[2].split())

    assert alice.sandgate(*create, "second").stderr == ""
    assert "permission" in said(bob, "drive", "ls", "d:/")


def test_admins_set_only_the_organisations_secrets_and_read_none_back(kube, ada, alice):
    kube("create", "secret", "generic", "foreign", "--from-literal=value=theirs")
    alice.apply(sandbox())
    alice.ready("s")

    answers = [
        ada.sandgate("secret", "set", "--org", scope, name, "-o", "json", stdin=value).stdout
        for scope, name, value in (
            ("shared", "a", "old"),
            ("shared", "a", "hunter2"),
            ("egress", "b", "hunter2"),
        )
    ]

    eventually(lambda: alice.sh("s", "cat /run/sandbox/fs/secrets/shared/*", check=False) == "hunter2")
    assert ada.sandgate("secret", "list", "--org").stdout.split() == ["a", "shared", "b", "egress"]
    answers += [
        ada.sandgate(*words, "-o", "json").stdout for words in (["secret", "list", "--org"], ["audit"])
    ]
    assert not [each for each in answers if "hunter2" in each or "aHVudGVyMg" in each]
    for user, name, why in (
        (ada, "foreign", "not Sandgate's"),
        (ada, "b", "is egress"),
        (alice, "c", "forbidden"),
    ):
        for verb in ("set", "delete"):
            assert (
                why in user.sandgate("secret", verb, "--org", "shared", name, stdin="x", check=False).stderr
            )
    assert "labels" not in kube.get("secret/foreign")["metadata"]
    ada.sandgate("secret", "delete", "--org", "shared", "a")
    eventually(lambda: alice.sh("s", "ls /run/sandbox/fs/secrets/shared", check=False) != "a")
