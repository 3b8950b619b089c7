import pytest
from cluster import support
from cluster.support import CHART, drive, helm, mount, sandbox


@pytest.mark.usefixtures("installation")
def test_chart_is_clean_repeatable_and_refuses_unknown_values():
    helm("lint", "--strict", CHART)

    assert helm("template", CHART).stdout == helm("template", CHART).stdout
    assert "maxPermisions" in helm("template", CHART, "--set", "drives.maxPermisions=4", check=False).stderr


@pytest.fixture
def install(installation):
    yield support.install
    support.install()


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


def test_reinstalling_finds_everything_again(kube, alice):
    alice.apply(drive(), sandbox("s", mount()))
    alice.ready("s")
    alice.sh("s", "echo kept >/workspace/f")
    pod = alice.status()["podName"]

    helm("uninstall", "sandgate", "--wait")
    try:
        support.eventually(lambda: not support.system.get("pods")["items"])
        # With no admission, this is stored. Its misspelling must not come to mean "anyone".
        kube.apply(drive("unchecked", permisions=[{"labels": {"a": "b"}}]), sandbox("unchecked"))
    finally:
        helm("install", "sandgate", CHART, "--wait")
        support.eventually(support.installation_is_up)

    alice.replaced("s", pod)
    assert alice.sh("s", "cat /workspace/f") == "kept"
    assert "did you mean 'permissions'" in alice.reason("drive/unchecked", "InvalidSpec")
    assert "never passed admission" in alice.reason("unchecked", "InvalidSpec")
    alice.apply(sandbox("hopeful", mount("unchecked")))
    alice.reason("hopeful", "DriveNotReady")
