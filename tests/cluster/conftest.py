import os
import uuid

import pytest
from cluster import support

ROLES = {
    "alice": "sandgate-member",
    "bob": "sandgate-member",
    "carol": "sandgate-member",
    "ada": "sandgate-admin",
}

# A test that uses one of these changes the cluster for everyone.
EXCLUSIVE_FIXTURES = {"install", "reinstall", "only_on", "small_disks"}


@pytest.hookimpl(tryfirst=True)
def pytest_itemcollected(item):
    if EXCLUSIVE_FIXTURES & set(item.fixturenames):
        item.add_marker("exclusive")


def pytest_collection_modifyitems(items):
    if support.SIDE_BY_SIDE:
        items.sort(key=lambda item: not item.get_closest_marker("long"))


@pytest.fixture(scope="session")
def installation():
    if (
        not support.KUBECONFIG.exists()
        or support.system("get", "deploy/sandgate-operator", check=False).returncode
    ):
        give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        give_up("no cluster has Sandgate installed; run `make install`")
    support.eventually(support.installation_is_up, what="the operator and the agents")
    yield
    if not support.SIDE_BY_SIDE:
        support.wait_for_namespaces()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if support.SIDE_BY_SIDE and item.get_closest_marker("exclusive"):
        pytest.fail("this test needs the cluster to itself: run it without -n, or add -m 'not exclusive'")


@pytest.fixture
def install(installation):
    yield support.install
    support.install()


@pytest.fixture
def organisation(installation):
    """Makes namespaces in which alice, bob and carol are members, and ada is an admin."""
    made = []

    def make(*, security="restricted"):
        kube = support.Kubectl(f"test-{uuid.uuid4().hex[:8]}")
        labels = {"sandgate-test": "", "pod-security.kubernetes.io/enforce": security}
        bindings = [
            {
                "apiVersion": "rbac.authorization.k8s.io/v1",
                "kind": "RoleBinding",
                "metadata": {"name": user},
                "roleRef": {"kind": "ClusterRole", "name": role},
                "subjects": [{"kind": "User", "name": user}],
            }
            for user, role in ROLES.items()
        ]
        namespace = {
            "apiVersion": "v1",
            "kind": "Namespace",
            "metadata": {"name": kube.namespace, "labels": labels},
        }
        kube.apply(namespace, *bindings, verb=("create",))
        made.append(kube)
        return kube

    yield make
    for kube in made:
        kube("delete", "namespace", kube.namespace, "--wait=false", "--ignore-not-found")


@pytest.fixture
def kube(organisation):
    return organisation()


@pytest.fixture
def ada(kube):
    return kube.as_("ada")


@pytest.fixture
def alice(kube, ada):
    """A member, in a namespace that has the template `t`."""
    ada.apply(support.template())
    return kube.as_("alice")


@pytest.fixture
def bob(kube):
    return kube.as_("bob")
