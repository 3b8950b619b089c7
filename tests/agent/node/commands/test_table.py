import asyncio
import hashlib
import os
import random
import time

import pytest

from sandgate import commands
from sandgate.files import Failure
from sandgate_agent.node.commands import retention

pytestmark = pytest.mark.mount

EVERY_BYTE = bytes(range(1, 256))
DAEMON = "(setsid sleep 987 >/dev/null 2>&1 &)"


def test_arguments_and_variables_arrive_byte_for_byte(workspace):
    dice = random.Random(15)
    odd = [b"", b"'", b"\\", b"$(id)", b"}\n", b"-n", b"*", EVERY_BYTE]
    odd += [bytes(dice.choices(b"'\"\\$`\n{}() \x81\x82\x88\xffa", k=dice.randrange(9))) for _ in range(300)]

    async def scenario():
        assert await workspace.run([b"printf", b"%s\\0", *odd]) == (0, b"\0".join(odd) + b"\0", b"")
        env = {"A": commands.to_text(EVERY_BYTE), "IFS": "/"}
        assert await workspace.run([b"printenv", b"A", b"FROM_WORKSPACE"], env=env) == (
            0,
            EVERY_BYTE + b"\nw\n",
            b"",
        )
        many = [b"x" * 1023] * 1024
        assert await workspace.run([b"sh", b"-c", b'echo "$*" | wc -c', b"sh", *many]) == (
            0,
            b"1048576\n",
            b"",
        )
        assert await workspace.run(f"echo $# {'é' * 500_000} | wc -c") == (0, b"1000003\n", b"")

    workspace.play(scenario)


def test_a_command_starts_clean(workspace):
    async def scenario():
        assert await workspace.run([b"ls", b"/proc/self/fd"]) == (0, b"0\n1\n2\n3\n", b"")
        assert await workspace.run([b"ls", b"/proc/self/fd"], input=b"x") == (0, b"0\n1\n2\n3\n", b"")
        _, masks, _ = await workspace.run([b"grep", b"-E", b"^Sig(Blk|Ign)", b"/proc/self/status"])
        # glibc keeps signals 32 and 33 for itself, and all that `make` starts inherits them as ignored.
        assert [int(each, 16) & ~(0b11 << 31) for each in masks.split()[1::2]] == [0, 0]
        assert b"sandgate" not in (await workspace.run([b"env"]))[1]
        assert await workspace.run("cat; echo a >/dev/stdout; echo b >/dev/stderr; pwd", cwd="/usr") == (
            0,
            b"a\n/usr\n",
            b"b\n",
        )

    workspace.play(scenario)


def test_failures_have_a_shells_exit_codes_and_no_words_of_the_supervisors(workspace):
    async def scenario():
        assert await workspace.run("kill -KILL 0") == (137, b"", b"")
        assert await workspace.run("exit 124") == (124, b"", b"")
        for args, fields, code, named in (
            ([b"absent"], {}, 127, b"absent"),
            ([b"/etc/passwd"], {}, 126, b"/etc/passwd"),
            ([b"true"], {"cwd": "/absent"}, 126, b"working directory /absent"),
        ):
            exit_code, _, said = await workspace.run(args, **fields)
            assert exit_code == code
            assert named in said

    workspace.play(scenario)


def test_background_children_go_on_and_can_still_write_and_be_killed(workspace):
    async def scenario():
        command = await workspace.start(
            "(sleep 0.3; head -c 300000 /dev/zero; echo >&2 && exec sleep 987) & echo done"
        )
        await workspace.until(lambda: command.has_ended)
        assert (command.status.ending, workspace.read(command)) == ("Exited", b"done\n")
        await workspace.until(lambda: b"sleep 987" in workspace.command_lines())

        await workspace.table.kill(command, "Killed")

        assert b"sleep 987" not in workspace.command_lines()
        assert command.status.ending == "Exited"
        await workspace.until(lambda: not [each for each in workspace.command_lines() if b"cat" in each])

    workspace.play(scenario)


def test_a_time_limit_ends_daemons_and_processes_that_keep_forking(workspace):
    async def scenario():
        command = await workspace.start(
            f"{DAEMON}; hop() {{ (setsid sleep 987 &); hop & }}; hop; sleep 987", time_limit=0.4
        )
        await workspace.until(lambda: command.has_ended)

        assert (command.status.ending, command.status.exit_code) == ("TimedOut", None)
        assert not [each for each in workspace.command_lines() if b"987" in each]
        assert [(operation, fields.get("ending")) for operation, _, fields in workspace.audited] == [
            ("run", None),
            ("exit", "TimedOut"),
        ]

    workspace.play(scenario)


def test_a_command_that_kills_everything_is_lost_and_the_next_one_runs(workspace):
    async def scenario():
        await workspace.run("true")
        command = await workspace.start("sleep 0.2; kill -KILL -1; exec sleep 987")
        await workspace.until(lambda: command.has_ended)
        assert command.status.ending == "Lost"
        assert b"sleep 987" not in workspace.command_lines()
        assert await workspace.run("sleep 0.2; kill -TERM -1; echo alive") == (0, b"alive\n", b"")
        assert await workspace.run("echo next") == (0, b"next\n", b"")

    workspace.play(scenario)


def test_only_time_in_which_a_client_could_have_called_counts_as_its_absence(workspace, monkeypatch):
    monkeypatch.setattr(commands, "ABANDON_SECONDS", 0.2)

    async def scenario():
        workspace.reachable_since = None
        command, detached = (
            await workspace.start("sleep 987"),
            await workspace.start("sleep 987", detach=True),
        )
        await asyncio.sleep(0.6)
        assert not command.has_ended

        workspace.reachable_since = time.monotonic()
        await workspace.until(lambda: command.has_ended)
        assert (command.status.ending, detached.status.ending) == ("Abandoned", None)

    workspace.play(scenario)


def test_restarts_of_the_agent_lose_and_repeat_no_byte(workspace):
    dice = random.Random(7)
    data = dice.randbytes(24 << 20)

    async def scenario():
        await workspace.start("echo once >&2; cat; exit 3", id="a", input_open=True)
        await workspace.start_agent()  # before its script has been sent
        sent, digest, received, restarts = 0, hashlib.sha256(), 0, 0
        while not (command := workspace.table.find("a")).has_ended or received < command.status.stdout_bytes:
            await asyncio.sleep(0.001)
            if sent - received < 3 << 20:
                again = max(0, sent - dice.randrange(9))
                piece = data[again : again + dice.randrange(1 << 20)]
                sent = max(
                    sent, (await command.add_input(again, piece, end=again + len(piece) == len(data))).offset
                )
            digest.update(piece := workspace.read(command, offset=received))
            received += len(piece)
            command.note_client({"stdout": received})
            if dice.random() < 0.2:
                await workspace.start_agent()
                restarts += 1

        assert restarts > 5
        assert digest.digest() == hashlib.sha256(data).digest()
        assert (command.status.exit_code, workspace.read(command, "stderr")) == (3, b"once\n")
        await workspace.start_agent()
        assert (await workspace.start("echo twice", id="a")).status == command.status

    workspace.play(scenario)


def test_a_command_that_ends_while_the_agent_is_down_keeps_its_output_and_exit_code(workspace):
    async def scenario():
        await workspace.start("sleep 0.31; echo late; exit 9", id="a", time_limit=0.5)
        await workspace.until(lambda: b"sleep 0.31" in workspace.command_lines())
        workspace.table.hand_over()
        await workspace.until(lambda: not any(b"0.31" in each for each in workspace.command_lines()))
        await asyncio.sleep(0.5)
        await workspace.start_agent()
        command = workspace.table.find("a")
        await workspace.until(lambda: command.has_ended)

        assert (command.status.exit_code, workspace.read(command)) == (9, b"late\n")
        # The last agent's spares are gone too.
        await workspace.until(lambda: os.listdir(workspace.paths.launcher("dev") / "slots") == ["requests"])
        await workspace.until(lambda: not any(b"supervisor" in each for each in workspace.command_lines()))

    workspace.play(scenario)


def test_output_waits_for_a_client_and_is_cut_only_when_detached(workspace):
    async def scenario():
        attached = await workspace.start("head -c 30000000 /dev/zero")
        detached = await workspace.start("head -c 30000000 /dev/zero; echo end", detach=True)
        await workspace.until(lambda: detached.has_ended and attached.is_waiting_for_client)

        assert not attached.has_ended
        assert set(workspace.read(attached)) == {0}
        kept = workspace.read(detached)
        assert (kept[:10], kept[-4:]) == (b"<Dropped>\0", b"end\n")
        assert 10 << 20 < len(kept) < 11 << 20
        used = os.statvfs(workspace.paths.commands)
        assert (used.f_blocks - used.f_bfree) * used.f_frsize < 22 << 20

    workspace.play(scenario)


def test_past_its_limits_a_pod_gives_up_old_output_and_commands_but_runs_none_again(workspace, monkeypatch):
    limits = {"MAX_ENDED": 4, "ENDED_BATCH": 2, "MAX_OUTPUT_BYTES": 1 << 20, "OUTPUT_BATCH_BYTES": 0}
    for name, value in limits.items():
        monkeypatch.setattr(retention, name, value)

    async def scenario():
        await workspace.run(DAEMON, id="daemon", detach=True)
        await workspace.run("head -c 700000 /dev/zero", id="awaited")
        await workspace.run("head -c 300000 /dev/zero", id="old", detach=True)
        await workspace.run("head -c 100000 /dev/zero", id="new", detach=True)
        assert workspace.read(workspace.table.find("old")) == b"<Dropped>"
        assert workspace.read(workspace.table.find("awaited")) == bytes(700000)

        await workspace.run("true", id="file", detach=True, label=commands.FILE_LABEL)
        await workspace.run("true", id="last", detach=True)
        await workspace.until(lambda: len(workspace.table.listing(workspace.attempt()).items) == 4)
        await workspace.start_agent()

        assert [each.id for each in workspace.table.listing(workspace.attempt()).items] == [
            "daemon",
            "awaited",
            "new",
            "last",
        ]
        with pytest.raises(Failure, match="has run"):
            await workspace.start("true", id="old")

    workspace.play(scenario)


def test_shutting_someone_out_kills_what_they_started_and_hides_what_runs_on(workspace):
    async def scenario():
        await workspace.run(DAEMON, user="bob", id="left")
        his, hers = await workspace.start("sleep 987", user="bob"), await workspace.start("sleep 654")
        await workspace.until(lambda: workspace.command_lines().count(b"sleep 987") == 2)

        await workspace.share("Private")

        assert (his.status.ending, hers.status.ending) == ("ShutOut", None)
        assert b"sleep 987" not in workspace.command_lines()
        await workspace.share("Shared")
        await workspace.start_agent()
        assert [each.id for each in workspace.table.listing(workspace.attempt("bob")).items] == ["left"]

    workspace.play(scenario)


@pytest.mark.parametrize(
    "main_command", [("sh", "-c", "echo begun; trap 'echo $((n += 1))' WINCH; while :; do sleep 0.02; done")]
)
def test_the_workspace_log_shows_each_part_to_those_who_could_enter_then(workspace):
    async def scenario():
        def log(user):
            return workspace.read(workspace.table.logs["dev"], user=user)

        await workspace.until(lambda: log("bob") == b"begun\n")
        for number, mode in enumerate(("Private", "Shared"), 1):
            await workspace.share(mode)
            # The signals that start commands must not look like the end of the workspace's own.
            await workspace.run("sleep 0.1; kill -WINCH -1")
            await workspace.until(lambda number=number: log("alice").endswith(b"%d\n" % number))
            await workspace.start_agent()

        assert (log("alice"), log("bob")) == (b"begun\n1\n2\n", b"begun\n<Withheld>2\n")
        assert b"tee /var/lib/sandgate/output" in workspace.command_lines()

    workspace.play(scenario)


def test_many_commands_at_once_leave_no_process_descriptor_or_cgroup(workspace):
    async def scenario():
        def held():
            return len(os.listdir("/proc/self/fd")), len(os.listdir(f"/proc/{workspace.container.pid}/fd"))

        await workspace.until(lambda: b"sleep inf" in workspace.command_lines())
        before = held()
        results = await asyncio.gather(
            *(workspace.run(f"cat; echo {each}", input=b">") for each in range(60))
        )

        assert results == [(0, b">%d\n" % each, b"") for each in range(60)]
        # The launcher, its relay and its sleep, and two spares.
        await workspace.until(lambda: sum(b"/slots/" in each for each in workspace.command_lines()) == 2)
        await workspace.until(lambda: sum(b"supervisor" in each for each in workspace.command_lines()) == 2)
        assert workspace.command_lines().count(b"sleep inf") == 1
        await workspace.until(lambda: all(now <= then for now, then in zip(held(), before, strict=True)))
        container = workspace.table.listing(workspace.attempt()).items[0].id
        siblings = workspace.table.find(container).saved.slot.cgroup.path.parent
        await workspace.until(lambda: len(list(siblings.glob("sandgate-command-*"))) == 2)

    workspace.play(scenario)
