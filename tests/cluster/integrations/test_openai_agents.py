import asyncio
import io
import json
import tarfile
import urllib.request
from pathlib import Path

import pytest
from agents import RunConfig, Runner
from agents.sandbox import LocalSnapshotSpec, Manifest, SandboxAgent, SandboxRunConfig, errors
from agents.sandbox.entries import File
from agents.sandbox.manifest import Environment
from agents.testing import ScriptedModel, assistant_message, function_call
from cluster import support
from cluster.integrations.common import (
    BUG,
    DENY_RULE,
    DETOURS,
    FIX,
    RULES,
    SECRET,
    example,
    is_running,
    staying,
)
from openai.types.responses import ResponseCustomToolCall

from sandgate import InvalidArgument
from sandgate.integrations.openai_agents import SandgateSandboxClient
from sandgate.integrations.openai_agents import SandgateSandboxClientOptions as Options


@pytest.fixture
def provider(client):
    return SandgateSandboxClient(client)


@pytest.fixture(scope="module")
def session(client, loop):
    manifest = Manifest(environment=Environment(value={"GREETING": "hello"}))
    options = Options(acls=RULES, exposed_ports=(8000,))
    made = loop.run(SandgateSandboxClient().create(manifest=manifest, options=options))
    loop.run(made.start())
    yield made
    loop.run(made.aclose())


def shell(id, command):
    return [function_call("exec_command", {"cmd": command}, call_id=id)]


def patch(id, path, old, new):
    text = f"*** Begin Patch\n*** Update File: {path}\n@@\n-{old}\n+{new}\n*** End Patch\n"
    return [ResponseCustomToolCall(type="custom_tool_call", name="apply_patch", call_id=id, input=text)]


def answers(model):
    return {each["call_id"]: str(each["output"]) for each in model.last_call.input if "output" in each}


async def sh(session, script):
    result = await session.exec(script, shell=["sh", "-ec"])
    assert result.ok(), result.stderr
    return result.stdout.decode()


def stored(provider, session):
    """The state as another process would get it."""
    payload = json.dumps(provider.serialize_session_state(session.state))
    return provider.deserialize_session_state(json.loads(payload))


async def test_an_agent_fixes_a_failing_test_and_never_sees_the_denied_file(client, repository, capsys):
    line = "    return sum(numbers) / "
    model = ScriptedModel(
        [
            shell("fails", "git log --oneline; python -m unittest"),
            shell("cat", "cat .env"),
            shell("detours", DETOURS),
            patch("peek", ".env", "x", "y"),
            patch("cheat", "test_calculator.py", "import calculator", "raise unittest.SkipTest"),
            patch("fix", "calculator.py", line + BUG, line + FIX),
            shell("passes", "python -m unittest"),
            [assistant_message("Fixed.")],
        ]
    )

    await example("with_openai_agents.py")["main"](model, repository)

    seen = answers(model)
    assert "Add mean" in seen["fails"]
    assert "FAILED" in seen["fails"]
    assert all(DENY_RULE in seen[each] for each in ("cat", "detours", "peek"))
    assert "rule /workspace/** (ro)" in seen["cheat"]
    assert "Process exited with code 0" in seen["passes"]
    assert capsys.readouterr().out == f"Fixed.\ndef mean(numbers):\n{line}{FIX}\n\n"
    assert SECRET not in repr([each.input for each in model.calls])
    assert SECRET in client.drives.get("calculator").read_text("/.env")
    assert client.sandboxes.list() == []


async def test_a_later_run_gets_the_workspace_of_an_earlier_one_in_a_new_sandbox(provider, tmp_path):
    manifest = Manifest(entries={"notes": File(content=b"given\n")})
    sandbox = SandboxRunConfig(
        client=provider, manifest=manifest, snapshot=LocalSnapshotSpec(base_path=tmp_path)
    )
    model = ScriptedModel(
        [
            shell("first", "echo added >>notes; hostname >first-pod"),
            shell("second", 'cat notes; [ "$(hostname)" != "$(cat first-pod)" ] && echo moved'),
            [assistant_message("Done.")],
        ]
    )

    async def needs_approval(context, arguments, call_id):
        return call_id == "second"

    agent = SandboxAgent(name="Worker", model=model)
    agent.capabilities[1].configure_tools = lambda tools: setattr(
        tools.exec_command, "needs_approval", needs_approval
    )
    config = RunConfig(sandbox=sandbox, tracing_disabled=True)
    state = (await Runner.run(agent, "Work.", run_config=config)).to_state()
    state = await type(state).from_json(agent, json.loads(json.dumps(state.to_json())))
    state.approve(*state.get_interruptions())

    await Runner.run(agent, state, run_config=config)

    assert answers(model)["second"].endswith("given\nadded\nmoved\n")


async def test_a_snapshot_has_every_kind_of_file_and_nothing_of_a_drive_inside_the_root(
    admin, client, provider, tmp_path
):
    admin.apply(support.template("nested", volumeMounts=[{"name": "data", "mountPath": "/tmp/data[1]"}]))
    drive = client.drives.create("inner")
    options = Options(template="nested", mounts={"/tmp/data[1]": "inner"})
    manifest = Manifest(root="/tmp", entries={"key": File(content=b"given", ephemeral=True)})
    first = await provider.create(
        snapshot=LocalSnapshotSpec(base_path=tmp_path), manifest=manifest, options=options
    )
    async with first:
        await sh(
            first,
            "echo old >'data[1]/f'; echo changed >key; mkdir data1 sealed; echo x >data1/x;"
            "chmod 750 data1/x; ln data1/x hard; ln -s /usr/bin/python3 absolute; mkfifo pipe;"
            "touch sealed/in; chmod 555 sealed",
        )
    drive.write("/f", "newer")

    async with await provider.resume(stored(provider, first)) as second:
        found = await sh(
            second, "cat 'data[1]/f' key hard; stat -c '%a' data1/x sealed; readlink absolute; ls sealed"
        )

    assert found == "newergivenx\n750\n555\n/usr/bin/python3\nin\n"
    with tarfile.open(next(tmp_path.glob("*.tar"))) as archive:
        assert not [each for each in archive.getnames() if "data[1]" in each or each.endswith("key")]


@pytest.mark.parametrize("saved", [True, False], ids=["with a snapshot", "without"])
async def test_resuming_neither_undoes_work_on_a_drive_nor_widens_the_rules(
    client, provider, tmp_path, saved
):
    drive = client.drives.create(f"root-{saved}".lower())
    first = await provider.create(
        snapshot=LocalSnapshotSpec(base_path=tmp_path) if saved else None,
        manifest=Manifest(entries={"notes": File(content=b"given")}),
        options=Options(mounts={"/workspace": drive.name}),
    )
    async with first:
        await sh(first, "printf changed >notes; echo x >.env")
        box = client.sandboxes.get(first.state.sandbox)
        box.set_acls(RULES)
        box.access("Private")
    drive.write("/theirs", "!")

    async with await provider.resume(stored(provider, first)) as second:
        assert await sh(second, "cat notes theirs") == "changed!"
        assert DENY_RULE in (await second.exec("cat .env")).stderr.decode()
        assert client.sandboxes.get(second.state.sandbox).access().mode == "Private"
    assert all(b"changed" not in each.read_bytes() for each in tmp_path.glob("*.tar"))


async def test_resuming_finds_a_sandbox_that_runs_or_is_paused(client, provider):
    first = await provider.create(options=Options(pause_on_exit=True))
    assert not await first.running()
    await first.start()
    await sh(first, "echo kept >~/outside")

    # As after a crash, since the first session is never closed.
    async with await provider.resume(stored(provider, first)) as second:
        assert await sh(second, "cat ~/outside") == "kept\n"
    box = client.sandboxes.get(first.state.sandbox)
    assert box.state == "Paused"
    assert not await first.running()
    with pytest.raises(errors.WorkspaceStartError, match="paused or deleted"):
        await first.start()

    third = await provider.resume(stored(provider, second))
    await third.start()
    assert (third.state.sandbox_uid, await sh(third, "cat ~/outside")) == (box.uid, "kept\n")
    box.delete(wait=False)


async def test_a_workspace_that_could_not_be_saved_is_kept(client, provider, tmp_path):
    (tmp_path / "file").touch()
    first = await provider.create(snapshot=LocalSnapshotSpec(base_path=tmp_path / "file/snapshots"))
    await first.start()
    await sh(first, "echo precious >work")

    with pytest.raises(errors.SnapshotPersistError):
        await first.stop()
    await provider.delete(first)

    (tmp_path / "file").unlink()
    async with await provider.resume(stored(provider, first)) as second:
        assert await sh(second, "cat work") == "precious\n"
    assert first.state.sandbox not in [each.name for each in staying(client)]


async def test_a_session_that_cannot_start_leaves_no_sandbox(client, provider):
    before = {each.name for each in staying(client)}

    with pytest.raises(errors.WorkspaceStartError, match="set `root`"):
        async with await provider.create(manifest=Manifest(root="/nowhere")):
            pass

    assert {each.name for each in staying(client)} == before


async def test_files_and_commands_raise_the_errors_of_the_sdk(client, session):
    content = bytes(range(256)) * 8192
    await session.write(Path("a/b.bin"), io.BytesIO(content))
    assert (await session.read(Path("/workspace/a/b.bin"))).read() == content
    assert await session.read_bounded(Path("a/b.bin"), max_bytes=3) == content[:3]
    assert await sh(session, "ln -s /etc etc; echo $GREETING $PWD") == "hello /workspace\n"
    assert "hello" not in json.dumps(client.sandboxes.get(session.state.sandbox).document)

    with pytest.raises(errors.WorkspaceReadNotFoundError):
        await session.read(Path("absent"))
    with pytest.raises(errors.WorkspaceArchiveWriteError, match="rule /workspace/locked/"):
        await session.write(Path("locked/a"), io.BytesIO(b""))
    with pytest.raises(errors.InvalidManifestPathError):
        await session.read(Path("etc/passwd"))
    with pytest.raises(errors.ExecTimeoutError):
        await session.exec("sleep 707", timeout=0.3)
    with pytest.raises(InvalidArgument, match="runAsUser"):
        await session.exec("true", user="root")


async def test_a_command_of_the_model_runs_on_takes_input_and_can_be_interrupted(client, session):
    box = client.sandboxes.get(session.state.sandbox)
    reader = await session.pty_exec_start("tr a-z A-Z; exit 3", tty=True, yield_time_s=0)
    sleeper = await session.pty_exec_start("setsid sleep 708 & sleep 708", yield_time_s=0)
    await session.pty_exec_start("sleep 709", yield_time_s=0)
    await asyncio.to_thread(support.eventually, lambda: is_running(box, 708) and is_running(box, 709))

    ended = await session.pty_write_stdin(session_id=reader.process_id, chars="abc\n\x04", yield_time_s=30)
    assert (ended.process_id, ended.exit_code, ended.output) == (None, 3, b"ABC\n")
    assert (await session.pty_write_stdin(session_id=sleeper.process_id, chars="\x03")).exit_code == 130
    assert not is_running(box, 708)
    await session.pty_terminate_all()
    assert not is_running(box, 709)
    flood = (await session.pty_exec_start("seq 1000000", yield_time_s=30)).output
    assert len(flood) < 101_000
    assert b"bytes are cut here" in flood


async def test_an_exposed_port_leads_into_the_sandbox(session):
    await sh(session, "echo served >index.html; python -m http.server 8000 >/dev/null 2>&1 &")
    await sh(session, "until /var/lib/sandgate/busybox nc 127.0.0.1 8000 </dev/null; do sleep 0.1; done")
    url = (await session.resolve_exposed_port(8000)).url_for("http")

    def fetch():
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=30) as answer:
            return answer.read()

    assert await asyncio.to_thread(fetch) == b"served\n"
    with pytest.raises(errors.ExposedPortUnavailableError):
        await session.resolve_exposed_port(8001)
