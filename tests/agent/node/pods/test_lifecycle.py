"""An idle pod on a real mount, with a real keeper and real workers, but with no kubelet."""

import asyncio
import os
import subprocess
import sys

import msgspec
import pytest

from sandgate import assignment
from sandgate_agent.node.containers import launcher
from sandgate_agent.node.host import layout
from sandgate_agent.node.pods.registry import PodRegistry
from sandgate_agent.system import syscalls

pytestmark = pytest.mark.mount

UID = "0b5a3c1e-1111-2222-3333-444455556666"
TERMS = assignment.Terms(
    namespace="team",
    pod_uid=UID,
    mounts=(assignment.Mount(path="/workspace", workspaces=("dev",)),),
    workspaces=(assignment.Workspace(name="dev"),),
)


@pytest.fixture
def paths(home, monkeypatch):
    """A node's state directory, with a keeper."""
    paths = layout.Layout(home)
    paths.prepare()
    monkeypatch.setitem(launcher._PROGRAMS, "busybox", "/dev/null")  # no launcher runs
    launcher.install(paths.programs)
    paths.keeper.parent.mkdir()
    with subprocess.Popen([sys.executable, "-m", "sandgate_agent.node.keeper", paths.keeper]) as keeper:
        yield paths
        keeper.kill()
    syscalls.unmount_all(paths.pod(UID).mount, abort=True)


async def start_agent(paths):
    settings = assignment.AgentSettings(
        kubelet_dir="", state_dir=str(paths.root), cache_limit=64 << 20, journal_limit=64 << 20
    )
    registry = PodRegistry(settings, paths)
    await registry.take_over()
    return registry, asyncio.create_task(registry.node.keeper.run())


def test_a_mount_outlives_its_agent_and_goes_when_the_pod_is_released(paths):
    async def scenario():
        first, keeper_link = await start_agent(paths)
        await first.assign(UID, msgspec.json.encode(assignment.Assignment(terms=TERMS, revision=1)))
        source = await first.pods[UID].source_of(assignment.mount_volume(0))
        directory = await asyncio.to_thread(os.open, source, os.O_RDONLY)
        await first.node.keeper.hand_over()
        await first.hand_over()
        keeper_link.cancel()

        second, keeper_link = await start_agent(paths)
        pod = second.pods[UID]
        assert await pod.source_of(assignment.mount_volume(0)) == source
        assert await asyncio.to_thread(os.listdir, directory) == []
        await asyncio.to_thread(os.close, directory)
        assert (pod.report().revision, pod.report().lost, pod.report().error) == (1, None, None)

        pod.release()
        async for news in second.news():
            if UID in news.forgotten:
                break
        assert not paths.pod(UID).root.exists()

    asyncio.run(asyncio.wait_for(scenario(), 120))
