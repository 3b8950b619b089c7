"""Identity, and which Sandbox may mount what."""

import copy
import json

from cluster import support
from cluster.support import drive, mount, sandbox
from joserfc import jwk, jwt

BACKEND, FINANCE = {"team": "backend"}, {"team": "finance"}


def test_token_carries_the_frozen_identity_and_verifies_against_the_jwks(alice):
    alice.apply(sandbox(labels=BACKEND))
    alice("label", "--overwrite", "sandbox/s", "team=finance")
    alice.ready("s")
    system = {"namespace": alice.namespace, "type": "sandbox", "name": "s", "template": "t", "owner": "alice"}
    expected = BACKEND | {f"sandgate.dev/{key}": value for key, value in system.items()}
    service = f"/api/v1/namespaces/{support.SYSTEM}/services/https:sandgate-operator:443/proxy"
    keys = json.loads(support.system("get", "--raw", f"{service}/.well-known/jwks.json").stdout)

    claims = jwt.decode(
        alice.sh("s", "cat /run/sandbox/identity/token"), jwk.KeySet.import_key_set(keys)
    ).claims

    assert claims["labels"] == alice.status()["identity"]["labels"] == expected
    assert claims["exp"] - claims["iat"] == 900
    assert "d" not in keys["keys"][0]


def test_denial_is_not_lifted_by_relabelling_but_by_a_rule(alice):
    alice.apply(drive(permissions=[{"labels": BACKEND}]))
    assert "Warning: spec.mounts[0].drive" in alice.apply(sandbox("s", mount(), labels=FINANCE)).stderr
    alice("label", "--overwrite", "sandbox/s", "team=backend")
    alice.patch("sandbox/s", "/spec/audit", "All")
    assert "ask its owner, alice" in alice.reason("s", "MountDenied")
    assert alice.get("pods")["items"] == []

    alice.apply(drive(permissions=[{"labels": BACKEND}, {"labels": FINANCE, "mode": "read"}]))

    alice.ready("s")
    assert alice.denied("s", "touch /workspace/f", "Read-only file system")


def test_scope_is_the_root_of_the_mount_and_is_made_for_a_writer(alice):
    scoped = {"labels": FINANCE, "path": "/teams/finance"}
    alice.apply(drive(permissions=[scoped, {"labels": {"sandgate.dev/owner": "alice"}}]))
    alice.apply(sandbox("inner", mount(), labels=FINANCE), sandbox("whole", mount()))
    alice.ready("inner")
    alice.sh(
        "inner", "echo sums >/workspace/f; test ! -e /workspace/../teams; test ! -e /workspace/../finance"
    )
    alice("delete", "sandbox/inner")

    alice.ready("whole")
    assert alice.sh("whole", "cd /workspace; cat teams/finance/f; touch teams/other") == "sums"


def test_mount_keeps_its_grant_until_it_gets_a_new_pod(kube, alice):
    alice.apply(drive(permissions=[{"labels": BACKEND}]), sandbox("s", mount(), labels=BACKEND))
    alice.ready("s")

    alice.apply(drive(permissions=[{"labels": BACKEND, "mode": "read"}]))
    alice.reason("s", "GrantOutOfDate", of="GrantsCurrent")
    alice.sh("s", "touch /workspace/still")
    assert alice.status()["mounts"][0]["outOfDate"]

    pod = alice.status()["podName"]
    kube("delete", "pod", pod)
    assert alice.replaced("s", pod)["mounts"][0]["mode"] == "read"
    assert alice.denied("s", "rm /workspace/still", "Read-only file system")
    alice.until("drive/d", lambda item: "writer" not in item["status"])


def test_adopting_a_drive_cannot_shed_its_owner_or_permissions(kube, alice, bob):
    alice.apply(drive(permissions=[{"labels": BACKEND}]), sandbox("s", mount(), labels=BACKEND))
    alice.ready("s")
    alice.sh("s", "echo secret >/workspace/f")
    kube("delete", "drive/d", "--wait=false")
    # The object is lost while its data stays, as when a cluster is.
    kube("patch", "drive/d", "--type=merge", "-p", '{"metadata": {"finalizers": null}}')
    alice("delete", "sandbox/s")

    bob.apply(drive(), sandbox("thief", mount()), sandbox("rightful", mount(), labels=BACKEND))

    bob.ready("rightful")
    assert bob.sh("rightful", "cat /workspace/f") == "secret"
    bob.reason("thief", "MountDenied")
    assert bob.get("drive/d")["spec"]["owner"] == "alice"


def test_drives_of_one_name_in_two_namespaces_are_apart(alice, organisation):
    other = organisation()
    other.apply(support.template())
    for kube in (alice, other):
        kube.apply(drive(), sandbox("s", mount()))
    alice.ready("s")
    alice.sh("s", "echo ours >/workspace/f; sync /workspace/f")
    other.ready("s")

    assert other.sh("s", "ls -A /workspace") == ""


def test_hand_written_copy_of_a_sandbox_pod_gets_nothing(kube, alice):
    alice.apply(drive(), sandbox("s", mount()))
    alice.ready("s")
    alice.sh("s", "echo secret >/workspace/f")
    real = kube.get("pod", alice.status()["podName"])
    forged = {key: copy.deepcopy(real[key]) for key in ("apiVersion", "kind", "spec")}
    forged["metadata"] = {key: real["metadata"][key] for key in ("labels", "annotations", "ownerReferences")}
    forged["metadata"]["name"] = "sgs-s-copy"
    forged["spec"]["containers"][0]["command"] = ["cat", "/workspace/f", "/run/sandbox/identity/token"]
    for volume in forged["spec"]["volumes"]:
        volume["csi"]["volumeAttributes"] |= {
            "csi.storage.k8s.io/pod.uid": real["metadata"]["uid"],
            "csi.storage.k8s.io/pod.name": real["metadata"]["name"],
        }

    kube.apply(forged, verb=("create",))

    support.eventually(lambda: "has no Assignment" in kube("describe", "pod/sgs-s-copy").stdout)
    copied = kube.get("pod/sgs-s-copy")
    assert copied["status"]["phase"] == "Pending"
    assert (
        copied["metadata"]["uid"]
        not in support.on_node(real["spec"]["nodeName"], "cat /proc/self/mountinfo").stdout
    )
    assert alice.status()["podName"] == real["metadata"]["name"]
    assert alice.sh("s", "cat /workspace/f") == "secret"
    kube("delete", "pod/sgs-s-copy")


def test_agent_answers_nobody_but_the_operator(alice):
    alice.apply(sandbox())
    alice.ready("s")
    address = support.own_pods("agent", alice.status()["nodeName"])[0]["status"]["podIP"]
    fetch = (
        "import ssl, urllib.request as r; tls = ssl._create_unverified_context(); "
        f"print(r.urlopen('https://{address}:7443/v1/news', context=tls).status)"
    )

    said = alice.sh("s", f'python -c "{fetch}"', check=False)

    assert any(sign in said for sign in support.TLS_REFUSALS), said
