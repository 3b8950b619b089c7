"""A file watcher hears of changes that were not made through its mount."""

import contextlib
import os
import select
import struct

import pytest
from agent.support import file_service, mounts
from agent.support.mounts import put
from agent.worker.test_rewrites import Sandbox

pytestmark = [pytest.mark.mount, pytest.mark.transports("write-cache")]

MODIFY, ATTRIB, MOVED_FROM, MOVED_TO, CREATE, DELETE, DELETE_SELF = 2, 4, 0x40, 0x80, 0x100, 0x200, 0x400
CHANGES = MODIFY | ATTRIB | MOVED_FROM | MOVED_TO | CREATE | DELETE | DELETE_SELF


@contextlib.contextmanager
def watching(*paths):
    """Yields a function that waits for these events, and gives any others that came."""
    fd = mounts.libc.inotify_init1(os.O_CLOEXEC)
    for path in paths:
        assert mounts.libc.inotify_add_watch(fd, bytes(path), CHANGES) > 0

    def hear(*wanted):
        heard = set()
        while not heard >= set(wanted):
            assert select.select([fd], [], [], 20)[0], heard
            data = os.read(fd, 1 << 16)
            while data:
                _, mask, _, length = struct.unpack_from("iIII", data)
                heard.add((data[16 : 16 + length].rstrip(b"\0").decode(), mask & CHANGES))
                data = data[16 + length :]
        return heard - set(wanted)

    try:
        yield hear
    finally:
        os.close(fd)


def test_the_file_api_raises_events_for_what_the_rules_show(worker, home):
    with contextlib.closing(file_service.Agent(home)) as agent:
        ws, api = agent.attach(worker), agent.client()
        put(ws, {"src/old": "1", "src/gone": "", "alone": "1"})
        worker.rules("rw **", "hidden **/.env")
        with watching(ws / "src") as hear:
            api.write("/src/.env", b"secret")
            api.write("/src/new", b"1")
            api.write("/src/old", b"22")
            api.ok("POST", "mkdir", "/src/folder")
            api.remove("/src/gone")
            assert not hear(("new", MOVED_TO), ("old", MOVED_TO), ("folder", MOVED_TO), ("gone", MOVED_FROM))
        with watching(ws / "alone") as hear:
            api.write("/alone", b"22")
            hear(("", DELETE_SELF))
        assert worker.records(pid=worker.process.pid) == []
        assert sorted(os.listdir(ws / "src")) == ["folder", "new", "old"]
        assert (ws / "src/old").read_text() == (ws / "alone").read_text() == "22"
        assert not (ws / "src/gone").exists()


def test_an_undo_raises_events_in_the_writers_mount_and_in_a_readers(start_worker, worker):
    box = Sandbox(worker)
    put(box.ws, {"edited": "before", "removed": ""})
    mark = box.mark()
    put(box.ws, {"edited": "afterwards", "added": ""})
    os.unlink(box.ws / "removed")
    box.mark()
    reader = start_worker("reader")
    view = reader.configure(drive=reader.drive(writable=False))
    with watching(box.ws) as writer_hears, watching(view) as reader_hears:
        box.undo(mark)
        for root, hear in ((box.ws, writer_hears), (view, reader_hears)):
            hear(("edited", MODIFY), ("removed", MOVED_TO), ("added", MOVED_FROM))
            assert {each.name: each.read_text() for each in root.iterdir()} == {
                "edited": "before",
                "removed": "",
            }
    assert box.faults() == []
