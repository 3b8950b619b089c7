"""Templates, what a Sandbox waits for, and how it says so."""

import pytest
from cluster import support
from cluster.support import drive, mount, rules, sandbox, template


def test_what_is_missing_is_waited_for_and_explained(kube, ada):
    ada.apply(sandbox("s", mount()))
    assert "SandboxTemplate t does not exist" in ada.reason("s", "TemplateNotFound")
    ada.apply(template())
    assert "Drive d does not exist" in ada.reason("s", "DriveNotFound")

    assert ada("get", "sgs", "--no-headers").stdout.split()[:3] == ["s", "False", "DriveNotFound"]
    support.eventually(
        lambda: "Warning  DriveNotFound" in ada("describe", "sgs", "s").stdout.partition("Events:")[2]
    )

    ada.apply(drive())
    ada.ready("s")
    assert len(ada.get("sandgate")["items"]) == 3


def test_claim_that_turns_out_not_to_fit_is_stalled(ada):
    ada.apply(sandbox("path", mount(at="/elsewhere")), sandbox("mode", mount("rox")))
    ada.apply(template(), drive("rox", accessMode="ROX"))

    assert "does not declare '/elsewhere'" in ada.reason("path", "InvalidClaim")
    assert "ROX" in ada.reason("mode", "InvalidClaim")
    assert support.condition(ada.get("sandbox/path"), "Stalled")["status"] == "True"


def test_pod_that_cannot_start_says_why(ada):
    ada.apply(
        template("root", workspaces=[{"name": "dev", "runAsUser": 0}]),
        template("nowhere", pod={"nodeSelector": {"no": "such"}}),
        sandbox("root", template="root"),
        sandbox("nowhere", template="nowhere"),
    )

    assert "PodSecurity" in ada.reason("root", "PodRejected")
    support.eventually(lambda: "cannot be scheduled" in ada.reason("nowhere", "PodPending"))


def test_path_without_a_drive_is_empty_and_writable_and_takes_rules(alice):
    acls = rules(rw="/workspace/**", deny="/workspace/key")
    alice.apply(sandbox("s", {"mountPoint": "/workspace", "acls": acls}), sandbox("other"))
    alice.ready("s", "other")

    assert (
        alice.sh("s", "ls -A /data; echo 1 >/data/f; echo 2 >/workspace/f; cat /data/f /workspace/f")
        == "1\n2"
    )
    assert alice.denied("s", "touch /workspace/key")
    assert alice.sh("other", "find /data /workspace -mindepth 1") == ""


def test_sandbox_keeps_its_template_but_for_the_rules(kube, ada):
    def version(value, acls):
        mounts = [{"name": "w", "mountPath": "/workspace", "acls": acls}]
        return template(
            workspaces=[{"name": "dev", "env": [{"name": "V", "value": value}]}], volumeMounts=mounts
        )

    ada.apply(version("old", rules(rw="/workspace/**")), drive(), sandbox("s", mount()), version("new", []))
    ada.ready("s")
    assert ada.sh("s", "echo $V") == "old"
    assert ada.denied("s", "touch /workspace/f")

    ada.apply(version("new", rules(rw="/workspace/**", ro="/workspace/f")))
    ada("wait", "sandboxtemplate/t", "--for=condition=RulesApplied")
    ada.sh("s", "touch /workspace/g")

    pod = ada.status()["podName"]
    ada("delete", "sandboxtemplate/t")
    kube("delete", "pod", pod)
    assert "was deleted" in ada.replaced("s", pod)["lastReplacement"]
    assert ada.sh("s", "echo $V; ls /workspace") == "old\ng"
    assert ada.denied("s", "touch /workspace/f")


def test_pod_has_no_token_and_no_privilege(alice):
    alice.apply(sandbox())
    alice.ready("s")

    assert alice.denied("s", "ls /var/run/secrets/kubernetes.io", "No such file")
    assert alice.sh("s", "id -u; grep CapBnd /proc/self/status").split() == ["1000", "CapBnd:", "0" * 16]
    assert alice.denied("s", "touch /var/lib/sandgate/x", "Read-only")
    assert alice.sh("s", "touch ~/file; stat -c %u:%g /workspace") == "1000:1000"


@pytest.mark.exclusive
def test_untouched_objects_get_no_writes(kube, alice):
    alice.apply(drive(), sandbox("s", mount()), sandbox("waiter", mount()))
    alice.ready("s")
    alice.reason("waiter", "DriveInUse")
    alice.until(
        "drive/d", lambda item: item["status"]["waiters"] == 1 and not item["status"]["unpublishedBytes"]
    )
    versions = [item["metadata"]["resourceVersion"] for item in alice.get("sandgate")["items"]]

    # A new leader looks at everything afresh.
    support.system("rollout", "restart", "deploy/sandgate-operator")
    support.system("rollout", "status", "deploy/sandgate-operator")
    support.eventually(support.installation_is_up)
    alice.apply(sandbox("witness", template="default"))
    alice.ready("witness")

    after = alice.get("drive/d", "sandbox/s", "sandbox/waiter", "sandboxtemplate/t")["items"]
    assert sorted(item["metadata"]["resourceVersion"] for item in after) == sorted(versions)
