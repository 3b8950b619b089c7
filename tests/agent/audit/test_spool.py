import contextlib
import itertools
import json
import os
import shutil
import subprocess
import sys
import tracemalloc

import pytest
from agent.support import auditing
from agent.support.auditing import BOX, total, write

from sandgate_agent.audit import denial_log, segments, spool
from sandgate_agent.audit.record import appending
from sandgate_agent.system import disk

ROOMY, TIGHT = 64 << 20, 16 << 10


class Crash(BaseException):
    pass


def ignore(_):
    pass


def drain(spooled, store):
    for _ in range(3):
        spooled.seal(ignore)
        while spooled.waiting_bytes:
            spooled.ship(store.send)


def disk_use(root):
    return sum(each.stat().st_blocks * 512 for each in root.rglob("*") if each.is_file())


@contextlib.contextmanager
def crashing(step, folder):
    """Just after the change to the node's disk, or to the store's, that has this number."""
    steps = itertools.count()

    def fatal(real):
        def call(*arguments, **options):
            real(*arguments, **options)
            # What earlier tests left running, or to be collected, makes these calls too.
            if str(folder) in str(arguments[0]) and next(steps) == step:
                raise Crash

        return call

    with pytest.MonkeyPatch.context() as patch:
        for module, name in ((os, "rename"), (os, "unlink"), (os, "mkdir"), (disk, "write_file")):
            patch.setattr(module, name, fatal(getattr(module, name)))
        yield


@pytest.mark.parametrize(
    ("before", "after"), [(ROOMY, ROOMY), (TIGHT, TIGHT), (ROOMY, TIGHT), (TIGHT, ROOMY)]
)
def test_a_crash_at_any_step_loses_and_repeats_nothing(root, tmp_path, monkeypatch, before, after):
    monkeypatch.setattr(segments, "SEGMENT_BYTES", 400)
    monkeypatch.setattr(os, "fsync", ignore)
    for step in itertools.count():
        store, spooled, written = auditing.Store(tmp_path / "s"), spool.Spool(root, BOX, limit=before), 0
        crashed = True
        with contextlib.suppress(Crash), crashing(step, tmp_path):
            for _ in range(3):
                write(root, range(written, written + 5))
                written += 5
                spooled.seal(ignore)
            drain(spooled, store)
            crashed = False
        write(root, ["later"])
        drain(spool.Spool(root, BOX, limit=after), store)

        found = store.records()
        paths = [each["path"] for each in found if each["path"]]
        assert (total(found), len(paths), auditing.leftovers(root)) == (written + 1, len(set(paths)), []), (
            step
        )
        shutil.rmtree(tmp_path / "s")
        if not crashed:
            break
    assert step > 20
    assert any(each.get("summary") for each in found) == (before == TIGHT)


def test_no_record_is_lost_or_late_while_the_file_is_taken_from_live_writers(root, store):
    script = """if 1:
        import pathlib, select, sys
        from agent.support import auditing
        log, count = auditing.log_of(pathlib.Path(sys.argv[1])), 0
        while not select.select([0], [], [], 0)[0]:
            path = f"/{sys.argv[2]}/{count}".encode()
            log.record("write", path, auditing.policy.UNRESTRICTED, None, allowed=True)
            count += 1
        log.flush()
        print(count)
    """
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    options["env"] = os.environ | {"PYTHONPATH": os.path.dirname(os.path.dirname(os.path.dirname(__file__)))}
    spooled, batches = spool.Spool(root, BOX, limit=ROOMY), 0

    def send(source, segment):
        assert segment.first >= promised
        store.send(source, segment)

    with contextlib.ExitStack() as stack:
        start = [sys.executable, "-c", script, root]
        writers = [stack.enter_context(subprocess.Popen([*start, name], **options)) for name in "ab"]
        while batches < 30:
            promised = spooled.shipped_through
            with contextlib.suppress(TimeoutError):
                spooled.seal(ignore)
            while spooled.waiting_bytes:
                spooled.ship(send)
                batches += 1
        written = sum(int(each.communicate(b"stop")[0]) for each in writers)
    drain(spooled, store)

    paths = [each["path"] for each in store.records()]
    assert len(paths) == len(set(paths)) == written


def test_a_writer_that_is_stopped_in_mid_write_is_waited_for(root, store):
    spooled, appender = spool.Spool(root, BOX, limit=ROOMY), appending.Appender(str(spool.file_of(root, BOX)))
    appender.lock()
    with pytest.raises(TimeoutError):
        spooled.seal(ignore)
    assert spooled.shipped_through == 0

    appender.write(b'{"cut short\n{"time":"2026-01-01T00:00:00Z","operation":"read","verdict":"denied"}\n')
    appender.close()
    drain(spooled, store)
    assert [each["operation"] for each in store.records()] == ["read"]


@pytest.mark.parametrize("distinct", [1, 100_000])
def test_a_burst_with_the_store_down_is_counted_within_the_limit(root, store, capsys, distinct):
    limit = 256 << 10
    (root / appending.LIMIT_FILE).write_text(str(spool.open_limit(limit)))
    spooled, logged = spool.Spool(root, BOX, limit=limit), denial_log.DenialLog(BOX)
    write(root, ["/first"], allowed=True)
    for start in range(0, 100_000, 2000):
        write(root, (f"/{number % distinct}" for number in range(start, start + 2000)))
        assert disk_use(root) <= limit
        spooled.seal(logged.add)
    assert logged.flush() == 100_000
    drain(spooled, store)

    assert total(store.records(verdict="denied")) == 100_000
    assert store.records(verdict="allowed")[0]["path"] == "/first"
    assert all(each["summary"] for each in store.records(path="/nowhere"))
    assert store.records(path="/nowhere")
    lines = list(map(json.loads, capsys.readouterr().out.splitlines()))
    assert total(lines) == 100_000


def test_sealing_does_not_hold_a_whole_file_in_memory(root):
    write(root, (f"/{'long' * 100}/{number}" for number in range(20_000)))
    size = spool.file_of(root, BOX).stat().st_size
    tracemalloc.start()
    try:
        spool.Spool(root, BOX, limit=ROOMY).seal(denial_log.DenialLog(BOX).add)
        assert tracemalloc.get_traced_memory()[1] < size / 2
    finally:
        tracemalloc.stop()


def test_overflow_counts_that_commit_05a3f3d_wrote_are_shipped(root, store):
    directory = spool.file_of(root, BOX).with_suffix(".d")
    directory.mkdir()
    (directory / "tally").write_bytes(
        bytes.fromhex("53474154000151b0fa6f2c9e68de3742176c2c4e55e4")
        + b'{"name":"0a0b","batch":"batch","rows":'
        + b'[{"operation":"write","verdict":"denied","first":1000000,"last":2000000,"count":7}]}'
    )

    drain(spool.Spool(root, BOX, limit=ROOMY), store)

    [found] = store.records()
    assert (found["operation"], found["verdict"], found["count"]) == ("write", "denied", 7)
