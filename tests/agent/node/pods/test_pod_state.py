"""An agent reads the pod state that an earlier release saved."""

import gzip
import os
import pathlib

import msgspec
import pytest

from sandgate.entry import Person
from sandgate_agent.node.pods import pod_state
from sandgate_agent.system import memfd_log


@pytest.fixture
def released():
    """A memfd as an agent of commit 05a3f3d left it."""
    saved = pathlib.Path(__file__).with_name("state_05a3f3d.memfd.gz").read_bytes()
    with open(os.memfd_create("state"), "wb", buffering=0) as file:
        file.write(gzip.decompress(saved))
        yield file.fileno()


def test_state_of_a_released_agent_is_read(released):
    state = pod_state.load(released)

    workspace = state.workspaces["dev"]
    assert (state.assigned.revision, state.release_requested) == (3, True)
    assert state.entry_gate.disconnected == {Person("bob")}
    assert state.checkpointer.terms == state.assigned.terms
    assert state.mounts.in_force.audit.sandbox == "box"
    assert (workspace.launcher_id, workspace.pending_request) == ("id", ("id", "stop"))
    assert (workspace.prepared_container.pid, workspace.container.root.upper) == (7, b"/upper")


def test_every_field_keeps_its_stored_name_and_value(released):
    def assert_kept(old, new):
        if isinstance(old, dict):
            for name, value in old.items():
                assert_kept(value, new[name])
        else:
            assert new == old

    (stored,) = memfd_log.MemfdLog(released).entries()
    rewritten = msgspec.msgpack.encode(pod_state.load(released))

    assert_kept(msgspec.msgpack.decode(stored), msgspec.msgpack.decode(rewritten))
