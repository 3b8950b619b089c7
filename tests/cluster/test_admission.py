import json

import pytest
import refusals
from cluster import support
from cluster.support import drive, mount, rules, sandbox, template

PROTECTED = {"permissions": [{"labels": {"team": "a"}}]}


@pytest.mark.parametrize("case", refusals.CASES)
def test_forbidden_manifest_is_refused_with_field_and_remedy(installation, case):
    manifest, field, remedy = refusals.CASES[case]
    # With the client's own checks off, as a controller or an older client would send it.
    verb = "create", "--validate=false", "--dry-run=server"

    done = support.Kubectl("default").apply(manifest, verb=verb, check=False)

    assert done.returncode != 0
    refusals.assert_explains(done.stderr, field, remedy)


def test_plain_apply_names_the_nearest_field_too(alice):
    assert "did you mean 'acls'" in alice.refusal(sandbox("s", mount(acl=[])))
    assert "write []" in alice.refusal(sandbox("s", mount(acls=None)))
    blank = drive(permissions=[{"labels": {"team": "a", "tier": None}}])
    assert "spec.permissions[0].labels.tier" in alice.refusal(blank)


def test_kubernetes_judges_the_fields_that_pass_through(ada):
    said = ada.refusal(template(pod={"tolerations": [{"key": "a", "operator": "Maybe"}]}))
    refusals.assert_explains(said, "spec.pod.tolerations[0].operator", "Exists")
    assert "spec.pod.affinity.nodeAfinity" in ada.refusal(template(pod={"affinity": {"nodeAfinity": {}}}))
    resources = {"requests": {"cpu": 2}, "limits": {"cpu": 0.5}}
    assert "spec.workspaces[0].resources" in ada.refusal(
        template(workspaces=[{"name": "a", "resources": resources}])
    )


def test_claim_that_cannot_fit_is_refused(alice):
    alice.apply(drive("rox", accessMode="ROX"), drive("rwx", accessMode="RWX"))

    for claim, field, remedy in [
        (sandbox("s", mount(at="/elsewhere")), "spec.mounts[0].mountPoint", "use /workspace or /data"),
        (sandbox("s", mount(at="/data"), template="default"), "spec.mounts[0].mountPoint", "use /workspace"),
        (sandbox("s", mount("rox")), "spec.mounts[0].drive", "readOnly path"),
        (sandbox("s", mount("rwx", "/data")), "spec.mounts[0].drive", "never mounted"),
        (sandbox(labels={"sandgate.dev/owner": "ada"}), "metadata.labels[sandgate.dev/owner]", "remove it"),
        (sandbox(owner="bob"), "spec.owner", "delegate"),
    ]:
        refusals.assert_explains(alice.refusal(claim), field, remedy)


def test_rule_that_can_never_take_effect_is_a_warning(alice):
    acls = rules(deny="/workspace/a", rw="/workspace/a/b")

    assert "Warning: spec.mounts[0].acls[1].path" in alice.apply(sandbox("s", mount(acls=acls))).stderr


def test_only_rules_of_a_claim_can_change(alice):
    alice.apply(sandbox("s", mount()))

    refusals.assert_explains(
        alice.refusal(sandbox("s", mount(), template="x")), "spec.template", "create another"
    )
    for mounts in [(), (mount("other"),), (mount(), mount("other", "/data"))]:
        assert "spec.mounts: only `acls`" in alice.refusal(sandbox("s", *mounts))
    assert "spec.owner" in alice.refusal(sandbox("s", mount(), owner="bob"))
    assert "only Sandgate sets" in alice.refusal("label", "sandbox/s", "sandgate.dev/owner=ada")
    for stamp in ("origin", "template", "placement"):
        said = alice.refusal("annotate", "--overwrite", "sandbox/s", f"sandgate.dev/{stamp}={{}}")
        assert "only Sandgate sets it" in said
    alice.apply(sandbox("s", mount(acls=[])))


def test_stamps_cannot_be_brought_along(alice):
    forged = sandbox("s", mount(), labels={"team": "a"})
    origin = {"version": 1, "creator": "ada", "groups": [], "created": "0", "labels": {"team": "b"}}
    forged["metadata"]["annotations"] = {
        "sandgate.dev/origin": json.dumps(origin),
        "sandgate.dev/placement": "{}",
    }

    alice.apply(forged, verb=("create",))

    alice.reason("s", "DriveNotFound")
    assert alice.status()["identity"]["labels"]["team"] == "a"
    assert "sandgate.dev/placement" not in alice.get("sandbox/s")["metadata"]["annotations"]


def test_replacing_a_manifest_with_itself_changes_nothing(alice):
    both = drive(**PROTECTED), sandbox("s", mount(), labels={"team": "a"})
    alice.apply(*both, verb=("create",))
    alice.ready("s")
    before = alice.get("drive/d", "sandbox/s")["items"]

    alice.as_("bob").apply(*both, verb=("replace",))

    for old, new in zip(before, alice.get("drive/d", "sandbox/s")["items"], strict=True):
        for field in ("generation", "annotations", "finalizers"):
            assert new["metadata"].get(field) == old["metadata"].get(field)
        assert new["spec"]["owner"] == "alice"


def test_naming_another_owner_needs_delegate(kube, ada):
    assert "delegate" in ada.refusal(sandbox(owner="bob"))
    assert "delegate" in ada.refusal(drive(owner="bob"))
    kube(
        "create",
        "-f",
        "-",
        stdin=json.dumps(
            {
                "apiVersion": "rbac.authorization.k8s.io/v1",
                "kind": "Role",
                "metadata": {"name": "pipeline"},
                "rules": [{"apiGroups": ["sandgate.dev"], "resources": ["sandboxes"], "verbs": ["delegate"]}],
            }
        ),
    )
    kube("create", "rolebinding", "pipeline", "--role=pipeline", "--user=alice")

    kube.as_("alice").apply(sandbox(owner="bob"), drive(owner="bob"))

    ada.reason("s", "TemplateNotFound")
    assert ada.status()["identity"]["labels"]["sandgate.dev/owner"] == "bob"


def test_drive_with_permissions_answers_to_its_owner_and_admins(alice, bob, ada):
    alice.apply(drive(**PROTECTED), drive("open"), drive("third", **PROTECTED))
    owned = {"apiVersion": "v1", "kind": "Pod", "name": "gone", "uid": "0"}

    for attempt in [
        (drive(permissions=[{"labels": {"team": "b"}}]),),
        (drive(),),
        (drive(accessMode="RWX", **PROTECTED),),
        ("patch", "drive/d", "--type=merge", "-p", json.dumps({"metadata": {"ownerReferences": [owned]}})),
        ("delete", "drive/d"),
    ]:
        assert "only alice or an admin" in bob.refusal(*attempt)
    assert "spec.owner: cannot change" in bob.refusal(drive(owner="bob", **PROTECTED))

    bob("delete", "drive/open")
    ada.apply(drive(permissions=[{"labels": {"team": "b"}}]))
    ada("delete", "drive/third")
    alice("delete", "drive/d")


def test_roles_give_no_way_to_pods_or_secrets(alice, ada):
    def may(user, *what):
        return user("auth", "can-i", *what, check=False).stdout.strip() == "yes"

    for user in (alice, ada):
        assert may(user, "create", "pods", "--subresource=exec")
        assert not may(user, "create", "pods")
        assert not may(user, "patch", "pods")
        assert not may(user, "get", "secrets")
        assert not may(user, "update", "sandboxes", "--subresource=status")
        assert not may(user, "delegate", "sandboxes")
    for verb, what in [("create", "sandboxtemplates"), ("administer", "sandboxes")]:
        assert (may(alice, verb, what), may(ada, verb, what)) == (False, True)
