"""Commands through broken connections, cancellations and floods."""

import asyncio
import concurrent.futures
import io
import itertools
import os
import pickle
import random
import signal
import threading
import tracemalloc

import anyio
import pytest
from cli.apiserver import state
from cluster.support import eventually
from hypothesis import given, settings
from hypothesis import strategies as st

import sandgate
from sandgate import commands
from sandgate.client._commands import execution, results

# Ending in the middle of a character would add a piece to the output.
DATA = random.Random(0).randbytes((3 << 20) - 1) + b"\n"


def requests(pod):
    return [name for name, _ in pod.log]


def test_a_command_is_one_request_on_a_kept_connection(box, pod, capfd):
    for _ in range(3):
        result = box.run("echo out; echo err >&2; exit 3")

    assert (result.exit_code, result.stdout, result.stderr, result.ok) == (3, "out\n", "err\n", False)
    assert requests(pod) == ["start"] * 3
    assert len({address for _, address in pod.log}) == 1
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("fault", [429, 502, 503, 504, "lost", "cut", "short"])
def test_no_fault_runs_it_twice_or_loses_a_byte(box, pod, fault):
    pod.on("start", fault, fault)
    pod.on("read", "short", fault, "short", fault)
    pod.on("input", fault, None, fault)

    result = box.run("echo ran >>log; cat", input=DATA)

    assert (result.exit_code, result.stdout_bytes == DATA, result.truncated) == (0, True, False)
    assert (pod.folder / "log").read_text() == "ran\n"


def test_a_refusal_for_want_of_a_role_is_tried_again_only_after_an_outage(box, pod):
    pod.on("start", "no role")
    with pytest.raises(sandgate.Forbidden):
        box.run("true")

    pod.on("start", "lost", "no role", "no role")

    assert box.run("echo ran >>log; cat log").stdout == "ran\n"


def replace_pod(api, pod):
    pod.name, pod.processes = "sgs-next", {}
    api.objects["team", "sandboxes", "s"]["status"]["podName"] = pod.name


def test_a_handle_follows_its_sandbox_to_a_new_pod(box, api, pod):
    replace_pod(api, pod)

    assert box.run("echo hi").stdout == "hi\n"


def test_a_start_that_may_have_arrived_is_not_repeated_in_a_new_pod(box, api, pod):
    pod.on("start", "lost", lambda: replace_pod(api, pod))

    with pytest.raises(sandgate.ApiError, match="may have run") as raised:
        box.run("true")

    assert (raised.value.reason, pod.processes) == ("PodChanged", {})


def test_a_handle_does_not_move_on_to_another_sandbox_of_its_name(box, api, pod):
    replace_pod(api, pod)
    api.objects["team", "sandboxes", "s"]["metadata"]["uid"] = "another"

    with pytest.raises(sandgate.NotFound, match="another has its name"):
        box.run("true")


def test_a_paused_sandbox_says_how_to_wake_it(client, api, pod):
    api.add("sandboxes", "s", {"paused": True}, state("Paused"))

    with pytest.raises(sandgate.NotReady) as raised:
        client.sandboxes.get("s").run("true")

    assert (raised.value.reason, raised.value.remedy) == ("Paused", "resume it with: sandgate resume s")


def test_retries_end_and_say_so(pod, kubeconfig):
    pod.on("start", *[429] * 10_000)

    with sandgate.Client(retry_timeout=0.1) as client, pytest.raises(sandgate.Timeout, match="scripted 429"):
        client.sandboxes.get("s").run("true")


def test_a_timeout_is_no_exit_code(box):
    late, own = box.run("sleep 60", timeout=0.05), box.run("exit 124")

    assert (late.timed_out, late.exit_code, own.timed_out, own.exit_code) == (True, None, False, 124)


def test_check_raises_an_error_that_can_cross_processes(box):
    with pytest.raises(sandgate.CommandFailed, match="exited with 2: why") as raised:
        box.run("echo why >&2; exit 2", check=True)

    copy = pickle.loads(pickle.dumps(raised.value))
    assert (str(copy), copy.reason, copy.result.exit_code) == (str(raised.value), "Exited", 2)


@pytest.mark.parametrize(
    ("command", "options", "said"),
    [
        ([], {}, "args: give a program"),
        (["echo", 1], {}, r"args\[1\] is of type int"),
        (["echo", "a\0"], {}, "NUL"),
        ("\ud800", {}, "surrogate"),
        (None, {}, "give a str or a list"),
        ("true", {"env": {"A B": "c"}}, "env:"),
        ("true", {"timeout": 0}, "timeout:"),
        ("true", {"timeout": float("nan")}, "timeout:"),
        ("true", {"input": 5}, "input is of type int"),
        ("true", {"max_output": -1}, "max_output"),
    ],
)
def test_bad_arguments_name_the_field_and_send_nothing(box, pod, command, options, said):
    with pytest.raises(sandgate.InvalidArgument, match=said):
        box.run(command, **options)

    assert pod.log == []


def test_arguments_and_env_are_bytes(box):
    result = box.run(["sh", "-c", 'printf %s "$0$A"', "\udcff"], env={"A": b"\xfe"})

    assert (result.stdout_bytes, result.stdout) == (b"\xff\xfe", "\ufffd\ufffd")


async def async_pieces():
    yield b"a"
    yield b"b"


@pytest.mark.parametrize(
    "make", [lambda: "ab", lambda: io.BytesIO(b"ab"), lambda: [b"a", b"", b"b"], async_pieces]
)
def test_input_may_be_anything_that_has_bytes(box, make):
    assert box.run(["cat"], input=make()).stdout == "ab"


def test_input_that_fails_kills_the_command_and_is_never_ended(box, pod):
    def breaking():
        yield b"half"
        raise OSError("the disk")

    with pytest.raises(OSError, match="the disk"):
        box.run("cat; touch ended", input=breaking())

    assert (pod.only().ending, os.listdir(pod.folder)) == ("Killed", [])


def test_a_command_that_ends_does_not_wait_for_its_input(box):
    never = threading.Event()

    assert box.run(["true"], input=iter(never.wait, True)).ok
    never.set()


def test_on_output_is_called_in_the_callers_thread_and_may_use_the_client(box):
    seen = []

    box.run("echo a", on_output=lambda piece: seen.append((threading.get_ident(), box.run("echo b").stdout)))

    assert seen == [(threading.get_ident(), "b\n")]


def test_a_slow_callback_does_not_pass_for_a_client_that_has_gone(box, pod, monkeypatch):
    monkeypatch.setattr(execution, "_HEARTBEAT_SECONDS", 0.01)

    assert box.run("echo a", on_output=lambda _: eventually(lambda: requests(pod).count("input") > 2)).ok


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_an_exception_in_the_callback_kills_the_command(box, pod, error):
    def fail(_):
        raise error

    with pytest.raises(error):
        box.run("echo a; sleep 60", on_output=fail)

    assert pod.only().ending == "Killed"


def test_ctrl_c_kills_a_command_whose_start_is_still_on_its_way(box, pod):
    def interrupt():
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        threading.Event().wait(0.3)

    pod.on("start", interrupt)

    with pytest.raises(KeyboardInterrupt):
        box.run("sleep 60")

    assert pod.only().ending == "Killed"


def test_cancellation_kills_it_also_when_anyio_repeats_it(box, pod):
    async def scenario():
        with anyio.CancelScope() as scope:
            await box.as_async().run("echo a; sleep 60", on_output=lambda _: scope.cancel())
        return pod.only().ending

    assert asyncio.run(scenario()) == "Killed"


def test_closing_the_client_kills_what_is_not_detached(box, client, pod):
    attached, detached = box.start("sleep 60"), box.start("sleep 60", detach=True)

    client.close()

    assert [pod.processes[each.id].ending for each in (attached, detached)] == ["Killed", None]
    with pytest.raises(sandgate.Error, match="closed"):
        box.run("true")


def test_a_handle_waits_streams_and_kills(box):
    started = box.start("echo first; sleep 60")
    pieces = started.output()

    assert next(pieces).text == "first\n"
    with pytest.raises(sandgate.Timeout):
        started.wait(0.01)
    (listed,) = box.commands()
    assert [each.data for each in listed.output(follow=False)] == [b"first\n"]
    listed.kill()

    assert list(pieces) == []
    assert started.wait() == listed.wait()
    assert (started.wait().stdout, started.status.ending) == ("first\n", "Killed")


def test_a_reader_of_a_handle_misses_nothing_though_nothing_is_kept(box, pod):
    (pod.folder / "data").write_bytes(DATA)
    started = box.start("echo; until [ -e go ]; do sleep 0.01; done; cat data", max_output=1)
    pieces = started.output()
    next(pieces)
    (pod.folder / "go").touch()

    assert b"".join(each.data for each in pieces) == DATA
    assert started.wait().stdout_cut == len(DATA)
    assert [each.cut for each in started.output()] == [len(DATA), 0]


def test_waiting_does_not_hang_on_an_iterator_that_nobody_reads(box):
    started = box.start("head -c 3000000 /dev/zero", max_output=10)
    pieces = started.output()
    next(pieces)

    assert started.wait().stdout_bytes == bytes(10)
    assert any(each.cut for each in pieces)


def test_every_cut_is_said_and_splits_no_character(box, pod):
    kept = box.run("printf aééé", max_output=3)
    assert (kept.stdout, kept.stdout_cut, kept.truncated) == ("é", 4, True)

    pod.kept_from = 2
    (listed,) = box.commands()
    assert [(each.cut, each.text) for each in listed.output()] == [(2, ""), (0, "éé")]
    assert (listed.wait().stdout, listed.wait().stdout_cut) == ("éé", 2)


def test_a_flood_takes_bounded_memory(box, pod):
    # The server's copy of the output is not the client's.
    box.start("head -c 24000000 /dev/zero", detach=True).wait()
    (flood,) = box.commands()
    tracemalloc.start()
    try:
        size = sum(len(each.data) for each in flood.output())
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()

    assert size == 24_000_000
    assert peak < 8 << 20


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.text().map(str.encode) | st.binary(), st.lists(st.integers(0, 40)), st.integers(0, 20))
def test_text_and_tail_do_not_depend_on_how_output_is_split(data, points, limit):
    decoder, kept, text = results.Decoder(), results.Kept(limit), ""
    for start, end in itertools.pairwise([0, *sorted(points), len(data) + 40]):
        event = commands.Output("stdout", start, data[start:end])
        kept.add(event)
        text += decoder.decode(event).text

    assert text + "".join(each.text for each in decoder.finish()) == data.decode(errors="replace")
    tail = kept.tails["stdout"]
    assert (tail.start, tail.data) == (max(0, len(data) - limit), data[max(0, len(data) - limit) :])


def test_one_client_serves_threads_loops_and_a_running_loop(box):
    async def inside_a_loop(number):
        return box.run(f"echo {number}").stdout, (await box.as_async().run(f"echo {number}")).stdout

    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        said = list(pool.map(lambda number: asyncio.run(inside_a_loop(number)), range(16)))

    assert said == [(f"{number}\n",) * 2 for number in range(16)]
