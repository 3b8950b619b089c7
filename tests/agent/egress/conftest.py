import contextlib
import os

import outside
import pytest
from agent.support import pod_network

from sandgate_agent.node.egress import network
from sandgate_agent.node.host import layout


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    if os.geteuid():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("network namespaces need root")
    home = tmp_path_factory.mktemp("outside")
    (home / "resolv.conf").write_text(pod_network.RESOLV_CONF.replace("team.", "sandgate-system."))
    with pytest.MonkeyPatch.context() as patch, pod_network.namespace() as pid:
        patch.setattr(layout, "CGROUPS", pod_network.CGROUPS)
        patch.setattr(network, "RESOLV_CONF", home / "resolv.conf")
        with contextlib.closing(outside.Outside(home, pod_network.entering(pid))) as made:
            yield made


@pytest.fixture(scope="module")
def node(world):
    with contextlib.closing(pod_network.Node(world)) as made:
        yield made


@pytest.fixture
def make_pod(node, tmp_path_factory, capfd):
    """A proxy logs only its own faults."""
    (node.world.home / "log").write_text("")
    with contextlib.ExitStack() as stack:

        def make(*, ipv4=True, **settings):
            own = (
                stack.enter_context(contextlib.closing(pod_network.Node(node.world, **settings)))
                if settings
                else node
            )
            return pod_network.Pod(own, tmp_path_factory.mktemp("pod"), stack, ipv4=ipv4)

        yield make
    assert capfd.readouterr().err + node.take_errors() == ""


@pytest.fixture
def pod(make_pod):
    return make_pod()
