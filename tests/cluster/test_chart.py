import json

import pytest
from cluster import support
from cluster.support import CHART, drive, helm, mount, sandbox


@pytest.mark.usefixtures("installation")
def test_chart_is_clean_repeatable_and_refuses_unknown_values():
    helm("lint", "--strict", CHART)

    assert helm("template", CHART).stdout == helm("template", CHART).stdout
    assert "maxPermisions" in helm("template", CHART, "--set", "drives.maxPermisions=4", check=False).stderr


@pytest.mark.xdist_group("helm-release")
def test_helm_test_checks_a_real_mount_and_can_fail(installation):
    helm("test", "sandgate")
    support.eventually(lambda: not support.system.get("sandgate")["items"], what="its objects to go")

    # A quota keeps out the Sandbox's pod, which `selftest` has to report.
    support.system("create", "quota", "none", "--hard=pods=0")
    try:
        support.system.until("quota/none", lambda item: item["status"].get("used"))
        failed = support.system.sandgate("selftest", "--timeout=5", check=False)
    finally:
        support.system("delete", "quota/none")
    assert failed.returncode == 1
    assert "PodRejected" in failed.stderr
    support.eventually(lambda: not support.system.get("sandgate")["items"], what="its objects to go")


def test_limit_on_permissions_can_be_raised(install, alice):
    install(**{"drives.maxPermissions": 4})
    alice.apply(drive(permissions=[{"labels": {"n": str(n)}} for n in range(4)]))
    install()

    # It is over the limit now, and must still be usable and deletable.
    alice("label", "drive/d", "a=b")
    alice("delete", "drive/d")


def test_token_is_renewed_in_place_with_no_write_to_the_sandbox(install, alice):
    install(**{"identity.tokenLifetime": "10s"})
    alice.apply(sandbox())
    alice.ready("s")
    version, tokens = alice.get("sandbox/s")["metadata"]["resourceVersion"], set()

    support.eventually(
        lambda: tokens.add(alice.sh("s", "cat /run/sandbox/identity/token")) or len(tokens) == 3
    )

    assert alice.get("sandbox/s")["metadata"]["resourceVersion"] == version


def whole_cluster(*arguments, stdin):
    """kubectl with no namespace, for manifests that name several."""
    return support.run(*support.system.command[:3], *arguments, "-f", "-", stdin=stdin)


@pytest.mark.exclusive
def test_uninstalling_blocks_nothing_and_rendered_manifests_find_everything_again(kube, alice):
    kube.apply(support.template("pooled", pool={"minIdle": 1}))
    alice.apply(drive(), sandbox("s", mount()))
    alice.ready("s")
    alice.reason("sandboxtemplate/pooled", "Full", of="PoolFull")
    alice.sh("s", "echo kept | tee /tmp/f >/workspace/f")
    pod = alice.status()["podName"]

    rendered = helm("template", "sandgate", CHART).stdout
    hooks = "mutatingwebhookconfigurations,validatingwebhookconfigurations,apiservices"

    helm("uninstall", "sandgate", "--wait")
    try:
        support.eventually(lambda: not support.system.get("pods")["items"])
        assert kube.get("pods")["items"] == []
        assert "starts again" in kube.reason("s", "Uninstalling")
        assert kube.get(hooks, "-l", "app.kubernetes.io/name=sandgate")["items"] == []
        kube("create", "namespace", f"{kube.namespace}-other")
        kube("delete", "namespace", f"{kube.namespace}-other", "--timeout=120s")
        # With no admission, this is stored. Its misspelling must not come to mean "anyone".
        kube.apply(drive("unchecked", permisions=[{"labels": {"a": "b"}}]), sandbox("unchecked"))

        whole_cluster("apply", "--server-side", stdin=rendered)

        support.eventually(support.installation_is_up)
        alice.replaced("s", pod)
        # A plain render has the hooks' pods too.
        for hook in ("pod/sandgate-selftest", "pod/sandgate-uninstall"):
            support.system.until(hook, lambda item: item["status"]["phase"] == "Succeeded")
        assert "nothing to do" in support.system("logs", "sandgate-uninstall").stdout
        assert whole_cluster("diff", "--server-side", stdin=rendered).stdout == ""
    finally:
        support.system("delete", "pod,role,rolebinding,sa", "-l", "app.kubernetes.io/name=sandgate-selftest")
        support.system("delete", "pod/sandgate-uninstall", "--ignore-not-found")
        helm("install", "sandgate", CHART, "--wait", "--take-ownership", "--force-conflicts")
        support.eventually(support.installation_is_up)
        # Or kubectl's claim on the fields would stand in the way of later upgrades.
        plain = helm("template", "sandgate", CHART, "--no-hooks").stdout
        for item in json.loads(whole_cluster("get", "-o=json", "--show-managed-fields", stdin=plain).stdout)[
            "items"
        ]:
            meta = item["metadata"]
            kept = [each for each in meta["managedFields"] if each["manager"] != "kubectl"]
            where = support.Kubectl(meta.get("namespace", "default"))
            where.patch(f"{item['kind']}/{meta['name']}", "/metadata/managedFields", kept or [{}])

    alice.ready("s")
    assert alice.sh("s", "cat /workspace/f /tmp/f") == "kept\nkept"
    assert "did you mean 'permissions'" in alice.reason("drive/unchecked", "InvalidSpec")
    assert "never passed admission" in alice.reason("unchecked", "InvalidSpec")
    alice.apply(sandbox("hopeful", mount("unchecked")))
    alice.reason("hopeful", "DriveNotReady")
