"""The agent and the keeper refill each other, and neither leaves the other alone with nothing."""

import asyncio
import contextlib
import os
import select
import signal
import subprocess
import sys

import pytest

from sandgate_agent.node.keeper.client import KeeperClient


@pytest.fixture
def start_keeper(tmp_path):
    def start(alone_seconds=600):
        program = (
            "from sandgate_agent.node.keeper import server; "
            f"server.main('socket', alone_seconds={alone_seconds})"
        )
        process = stack.enter_context(subprocess.Popen([sys.executable, "-c", program], cwd=tmp_path))
        stack.callback(process.kill)
        return process

    with contextlib.ExitStack() as stack:
        yield start


class Agent:
    """The part of an agent that talks to the keeper."""

    def __init__(self, tmp_path):
        self.client = KeeperClient(tmp_path / "socket", on_change=lambda: None)

    async def start(self):
        self.held = await self.client.inherit()
        self.task = asyncio.create_task(self.client.run())
        return self

    def hold_pipe(self, uid):
        """Hold one end of a new pipe. Returns the other, which hangs up once no process holds the first."""
        watched, held = os.pipe()
        self.client.hold(uid, [held])
        self.held[uid] = [held]
        return watched

    async def until_keeper_has_all(self):
        await until(lambda: self.client.keeper_has_all)

    async def die(self):
        self.task.cancel()
        await asyncio.wait([self.task])
        for (descriptor,) in self.held.values():
            os.close(descriptor)


async def until(holds):
    async with asyncio.timeout(60):
        while not holds():
            await asyncio.sleep(0.01)


def is_held(watched):
    poll = select.poll()
    poll.register(watched, select.POLLHUP)
    return not poll.poll(0)


def test_descriptors_outlive_agent_and_keeper_in_turn(tmp_path, start_keeper):
    async def scenario():
        keeper, agent = start_keeper(), await Agent(tmp_path).start()
        # More than a socket's buffer takes at once.
        pipes = [agent.hold_pipe(f"pod-{number}") for number in range(300)]
        for _ in range(2):
            await agent.until_keeper_has_all()
            await agent.client.hand_over()
            await agent.die()
            agent = await Agent(tmp_path).start()
            assert len(agent.held) == len(pipes)
            await agent.until_keeper_has_all()
            keeper.kill()
            await until(lambda agent=agent: not agent.client.keeper_has_all)
            keeper = start_keeper()
        await agent.until_keeper_has_all()
        assert all(map(is_held, pipes))

        for uid in list(agent.held):
            agent.client.drop(uid)
        await until(lambda: not any(map(is_held, pipes)))
        for each in pipes:
            os.close(each)

    asyncio.run(scenario())


def test_agent_that_is_told_to_stop_waits_for_a_keeper(tmp_path, start_keeper):
    async def scenario():
        agent = await Agent(tmp_path).start()
        pipe = agent.hold_pipe("pod")
        leaving = asyncio.create_task(agent.client.hand_over())
        assert not (await asyncio.wait([leaving], timeout=0.3))[0]

        start_keeper()
        await leaving
        await agent.die()
        assert is_held(pipe)

    asyncio.run(scenario())


def test_keeper_that_is_told_to_stop_waits_for_an_agent(tmp_path, start_keeper):
    async def scenario():
        keeper, agent = start_keeper(), await Agent(tmp_path).start()
        pipe = agent.hold_pipe("pod")
        await agent.client.hand_over()

        # That agent is still connected, but has been told that it may go.
        keeper.send_signal(signal.SIGTERM)
        with pytest.raises(subprocess.TimeoutExpired):
            keeper.wait(0.3)
        await agent.die()
        await Agent(tmp_path).start()

        await until(lambda: keeper.poll() == 0)
        assert is_held(pipe)

    asyncio.run(scenario())


def test_keeper_lets_go_when_no_agent_comes(tmp_path, start_keeper):
    async def scenario():
        keeper, agent = start_keeper(alone_seconds=0.1), await Agent(tmp_path).start()
        pipe = agent.hold_pipe("pod")
        await agent.client.hand_over()
        await agent.die()

        await until(lambda: not is_held(pipe))
        assert keeper.poll() is None

    asyncio.run(scenario())
