import asyncio
import contextlib
import json
import os
import signal
import subprocess
import sys
import time

import mcp
import pytest
from cluster import support
from cluster.integrations.common import DENY_RULE, EXAMPLES, RULES, SECRET, is_running, staying

from sandgate import AsyncClient
from sandgate.integrations.mcp import _lease
from sandgate.quantities import to_seconds


@pytest.fixture(scope="module")
def box(client):
    drive = client.drives.create("project")
    drive.write("/.env", SECRET)
    drive.write("/locked/a.txt", "kept\n")
    return client.sandboxes.create("kept", mounts={"/workspace": "project"}, acls=RULES, access="Private")


def connect(*arguments, **options):
    server = mcp.StdioServerParameters(command="sandgate", args=["mcp", *arguments], env=dict(os.environ))
    return mcp.Client(server, **options)


class Host:
    def __init__(self, session):
        self.session = session

    async def call(self, tool, *, fails=False, **arguments):
        answer = await self.session.call_tool(tool, arguments)
        assert answer.is_error == fails, answer.content
        return answer.content[0].text


@pytest.fixture(scope="module")
def host(box, loop):
    """One server for the tests of its tools. Its client has to be opened and closed in one task."""
    opened, done = loop.get_loop().create_future(), asyncio.Event()

    async def hold():
        async with connect(box.name, "--time-limit", "300") as session:
            opened.set_result(Host(session))
            await done.wait()

    holding = loop.get_loop().create_task(hold())
    loop.run(asyncio.wait([opened, holding], return_when=asyncio.FIRST_COMPLETED))
    yield holding.result() if holding.done() else opened.result()
    done.set()
    loop.get_loop().run_until_complete(holding)


async def test_there_are_eight_tools_and_none_takes_a_setting_of_the_sandbox(host):
    tools = (await host.session.list_tools()).tools

    assert {each.name: set(each.input_schema["properties"]) for each in tools} == {
        "run": {"command", "cwd", "input", "timeout"},
        "read": {"path", "offset", "limit"},
        "write": {"path", "content"},
        "edit": {"path", "old_text", "new_text", "replace_all"},
        "list": {"path"},
        "explain": {"path"},
        "changes": {"since", "patch", "only"},
        "undo": {"mark"},
    }
    assert {each.name for each in tools if each.annotations.read_only_hint} == {
        "read",
        "list",
        "explain",
        "changes",
    }
    assert "300 s" in tools[0].description


async def test_files_are_written_edited_listed_and_run(host):
    name = "-a dir/$(it's).sh"
    await host.call("write", path=name, content="cat; echo one; exit 3\n")
    await host.call("run", command="chmod +x ./*; ln -s x link; mkdir sub", cwd="-a dir")
    await host.call("edit", path=name, old_text="one", new_text="twö")

    assert await host.call("read", path=f"/workspace/{name}") == "cat; echo twö; exit 3\n"
    assert await host.call("run", command="./*.sh", cwd="-a dir", input="{}") == "{}twö\n[Exit code 3]"
    assert await host.call("list", path="-a dir") == "$(it's).sh (23 bytes)\nlink -> x\nsub/\n"
    assert "No such file" in await host.call("read", path="absent", fails=True)
    assert "Not a regular file" in await host.call("read", path="/dev/zero", fails=True)
    assert "NUL" in await host.call("run", command="a\0b", fails=True)


async def test_each_undo_takes_back_one_call_that_changed_something(host, box):
    mark = box.mark().id
    await host.call("write", path="undone", content="one\n")
    await host.call("run", command="echo two >>undone; touch more")
    await host.call("run", command="ls")

    assert await host.call("changes", since=mark) == "added /workspace/more\nadded /workspace/undone\n"
    assert "+one\n+two\n" in await host.call("changes", patch=True, only="undone")
    assert "modified /workspace/undone" in await host.call("undo")
    assert await host.call("read", path="undone") == "one\n"
    assert "deleted /workspace/undone" in await host.call("undo")
    assert "Nothing has changed" in await host.call("changes", since=mark)
    assert "no mark 'x'" in await host.call("undo", mark="x", fails=True)


async def test_edits_of_one_file_at_once_all_hold(host):
    await host.call("write", path="many", content="a b c d e f")

    await asyncio.gather(*(host.call("edit", path="many", old_text=x, new_text=x.upper()) for x in "abcdef"))

    assert await host.call("read", path="many") == "A B C D E F"


async def test_a_refusal_names_its_rule(host, box):
    answers = [
        await host.call("run", command="cat .env"),
        await host.call("read", path=".env", fails=True),
        await host.call("write", path="/workspace/.env", content="", fails=True),
        await host.call("edit", path=".env", old_text="a", new_text="b", fails=True),
        await host.call("list", path=".env", fails=True),
    ]

    assert all(DENY_RULE in each and SECRET not in each for each in answers)
    changed = await host.call("edit", path="locked/a.txt", old_text="kept", new_text="lost", fails=True)
    assert "rule /workspace/locked/** (ro)" in changed
    assert ".env" not in await host.call("list")
    explained = await host.call("explain", path=".env")
    assert explained.startswith("/workspace/.env is denied.")
    assert "sandbox: deny, the rule /workspace/**/.env" in explained
    assert box.acls() == RULES


async def test_long_answers_are_bounded_and_say_where_they_are_cut(host):
    flood = await host.call("run", command="seq 3000000 | tee /tmp/long")
    page = await host.call("read", path="/tmp/long")
    await host.call("run", command="mkdir /tmp/wide; cd /tmp/wide; seq -f %0100g 1000 | xargs touch")
    listing = await host.call("list", path="/tmp/wide")

    assert max(map(len, (flood, page, listing))) < 30_200
    assert "bytes are cut here" in flood
    assert flood.endswith("\n3000000\n[Exit code 0]")
    assert page.endswith("Go on with offset=6222.]")
    assert (await host.call("read", path="/tmp/long", offset=6222, limit=1)).startswith("6222\n[")
    assert "There are 1,000 names" in listing
    assert "over 16 MiB" in await host.call("edit", path="/tmp/long", old_text="1", new_text="", fails=True)


async def test_a_timeout_or_a_cancellation_kills_the_command(host, box):
    assert "time limit of 0.5 s" in await host.call("run", command="sleep 703", timeout=0.5, fails=True)
    assert not is_running(box, 703)

    call = asyncio.create_task(host.call("run", command="sleep 704"))
    await asyncio.to_thread(support.eventually, lambda: is_running(box, 704))
    call.cancel()

    await asyncio.to_thread(support.eventually, lambda: not is_running(box, 704), seconds=20)


async def test_someone_who_may_not_enter_gets_no_file_and_no_command(box):
    """This client also uses the older handshake."""
    async with connect(box.name, "--as", "bob", mode="legacy") as session:
        for tool, arguments in (("run", {"command": "true"}), ("read", {"path": "locked/a.txt"})):
            assert "Private" in await Host(session).call(tool, fails=True, **arguments)


def test_the_example_gets_a_new_sandbox_which_goes_with_its_input(client, box):
    printed = support.run(sys.executable, EXAMPLES / "with_mcp.py").stdout

    assert "run: Hello from a Sandbox\n[Exit code 0]" in printed
    assert DENY_RULE in printed
    assert [each.name for each in staying(client)] == [box.name]


@contextlib.contextmanager
def running(command, *arguments):
    """A server that has been asked to run this, and whose input stays open."""
    hello = {"protocolVersion": "2025-06-18", "capabilities": {}, "clientInfo": {"name": "t", "version": "1"}}
    run = {"name": "run", "arguments": {"command": command, "timeout": 900}}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(["sandgate", "mcp", *arguments], **pipes) as server:

        def send(**message):
            print(json.dumps({"jsonrpc": "2.0", **message}), file=server.stdin, flush=True)

        try:
            send(id=1, method="initialize", params=hello)
            assert json.loads(server.stdout.readline())["result"]["serverInfo"]["name"] == "sandgate"
            send(method="notifications/initialized")
            send(id=2, method="tools/call", params=run)
            yield server
        finally:
            server.kill()


def test_sigterm_deletes_a_new_sandbox_which_had_an_expiry_meanwhile(client):
    with running("sleep 705", "--template", "t", "-l", "test=signal", "--time-limit", "0.5") as server:
        assert "time limit of 0.5 s" in server.stdout.readline()
        (made,) = client.sandboxes.list(labels={"test": "signal"})
        assert made.document["spec"]["expiry"] == {"deleteAfter": "60m0s"}

        server.terminate()

        assert server.wait(30) == -signal.SIGTERM
    assert made.name not in [each.name for each in staying(client)]


def test_sigterm_kills_the_commands_in_a_named_sandbox_and_leaves_it(client, box):
    with running("sleep 706", box.name) as server:
        support.eventually(lambda: is_running(box, 706))

        server.terminate()

        assert server.wait(30) == -signal.SIGTERM
    assert not is_running(box, 706)


async def test_the_expiry_is_put_off_until_the_server_stops(admin):
    async with AsyncClient() as client:
        created = time.time() - 1000
        box = await client.sandboxes.create(paused=True, wait=False, delete_after="1h", pause_after="2h")
        renewing = asyncio.create_task(_lease.renew(box, created=created, seconds=12))
        while box.document["spec"]["expiry"]["deleteAfter"] == "1h":
            assert not renewing.done()
            await asyncio.sleep(0.05)

        expiry = box.document["spec"]["expiry"]
        assert 1012 < to_seconds(expiry["deleteAfter"]) <= time.time() - created + 13
        assert expiry["pauseAfter"] == "2h"
        await box.delete()
        await renewing


def test_a_sandbox_that_cannot_be_had_is_said_before_any_message(box):
    done = support.run("sandgate", "mcp", box.name, "-c", "absent", stdin="", check=False)

    assert (done.returncode, done.stdout) == (1, "")
    assert "no workspace absent; choose from dev" in done.stderr
