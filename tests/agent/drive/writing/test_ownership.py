"""One writer at a time."""

import concurrent.futures
import errno
import os
import shutil
import signal
import subprocess
import sys

import msgspec
import pytest
from agent.support import engine
from agent.support.engine import ROOT, put

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.history import catalog
from sandgate_agent.drive.writing import publisher


def test_a_second_writer_is_told_who_has_the_drive(world, drive):
    with pytest.raises(errors.DriveInUse, match="node a") as refusal:
        world.open("b")
    assert (refusal.value.holder, refusal.value.errno) == ("node a", errno.EBUSY)

    put(drive, b"file", b"x")
    drive.close()
    assert engine.files(world.open("b")) == {b"file": b"x"}


def test_a_dead_writer_keeps_the_drive(world, drive):
    drive.abandon()
    with pytest.raises(errors.DriveInUse):
        world.open("b")


def test_of_many_who_open_at_once_one_wins(world):
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        attempts = [pool.submit(world.open, f"node{number}") for number in range(8)]
    failures = [type(attempt.exception()) for attempt in attempts if attempt.exception()]
    assert failures == [errors.DriveInUse] * 7


def test_a_killed_process_is_resumed_and_a_live_one_is_not_disturbed(world):
    script = """
import sys, msgspec
from sandgate_agent.drive import blocking, opening
from sandgate_agent.drive.base import options
drive = blocking.Blocking(opening.open_drive(msgspec.json.decode(sys.argv[1], type=options.Options)))
drive.write(drive.make(1, b"file", 0o100644).ino, 0, b"acknowledged")
print(sorted({"pydantic", "trio"} & sys.modules.keys()), flush=True)
sys.stdin.read()
"""
    command = [sys.executable, "-c", script, msgspec.json.encode(world.options())]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"[]\n"
        for attempt in world.open, lambda: world.open(take_over=True), world.recover:
            with pytest.raises(errors.StateInUse, match="node a"):
                attempt()
        process.send_signal(signal.SIGKILL)
    assert engine.files(world.open()) == {b"file": b"acknowledged"}


def test_a_state_directory_serves_one_drive(world, drive):
    put(drive, b"file")
    drive.abandon()
    catalog.create(world.url, engine.NAMESPACE, "other")
    with pytest.raises(errors.StateInUse, match="team/project"):
        world.open(name="other")
    assert world.logs()


def test_a_fenced_writer_never_publishes_and_keeps_its_journal(world, drive):
    put(drive, b"shared", b"1")
    drive.flush()
    before = world.location.read_head()
    ino = put(drive, b"stranded", b"2")

    successor = world.open("b", take_over=True)
    put(successor, b"new", b"3")
    successor.close()

    for attempt in drive.flush, drive.fsync, lambda: drive.write(ino, 0, b"x"), drive.close:
        with pytest.raises(errors.Fenced):
            attempt()
    assert "taken over" in drive.status().fault
    drive.abandon()

    assert world.logs()
    assert world.published() == {b"shared": b"1", b"new": b"3"}
    after = world.location.read_head()
    assert after.epoch == before.epoch + 1
    assert [(entry.claim, entry.drive) for entry in after.fenced] == [(before.writer, before.drive)]


def test_a_writer_frozen_just_before_its_swap_loses(world, drive):
    def take_over(method, key):
        if method == "swap":
            world.store.before = None
            world.open("b", take_over=True).close()

    put(drive, b"stranded")
    world.store.before = take_over
    with pytest.raises(errors.Fenced):
        drive.flush()
    assert world.published() == {}


def test_an_idle_writer_learns_that_it_was_fenced(world, monkeypatch):
    monkeypatch.setattr(publisher, "IDLE_CHECK", 0.01)
    drive = world.open()
    world.open("b", take_over=True)
    assert "node b" in engine.eventually(lambda: drive.status().fault)
    with pytest.raises(errors.Fenced):
        put(drive, b"file")

    drive.close()
    assert (world.location.read_head().writer.holder, world.location.read_head().fenced) == ("node b", ())


def test_a_fenced_state_directory_with_nothing_unpublished_can_be_used_again(world, drive):
    put(drive, b"file")
    drive.flush()
    drive.abandon()
    world.open("b", take_over=True).close()
    assert engine.files(world.open()) == {b"file": b""}
    assert world.location.read_head().fenced == ()


def test_a_swap_that_a_dead_process_left_under_way_cannot_land(world, drive):
    drive.abandon()
    version = world.store.get(world.location.head_key).version
    world.open()
    assert not world.store.swap(world.location.head_key, b"late", expected=version)


def test_a_copied_state_directory_cannot_publish_over_the_original(world, drive):
    shutil.copytree(world.state(), world.state("b"))
    copy = world.open("b")
    put(drive, b"original")
    drive.flush()
    put(copy, b"copy")
    with pytest.raises(errors.Fenced):
        copy.flush()
    assert world.published() == {b"original": b""}


def test_recovery_publishes_a_dead_writers_work_and_releases_the_drive(world, drive):
    put(drive, b"file", b"x")
    drive.hold(put(drive, b"open", b"yy"))
    drive.unlink(ROOT, b"open")
    drive.abandon()

    world.store.down = True
    with pytest.raises(errors.StoreUnavailable):
        world.recover()
    world.store.down = False
    assert world.recover() is None

    assert world.published() == {b"file": b"x"}
    assert catalog.describe(world.url, engine.NAMESPACE, engine.NAME).used_bytes == 1
    assert world.location.read_head().writer is None
    assert os.listdir(world.state()) == ["lock"]
    assert not world.recover()
    assert not world.recover("never used")
