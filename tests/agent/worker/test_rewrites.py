"""Undos and merges through a real worker, beside programs that use the mount."""

import asyncio
import contextlib
import mmap
import os
import shutil
import threading
import time
import uuid

import pytest
import trees
from agent.support import changing, file_service, mounts
from agent.support.mounts import put, refused

from sandgate.files import Failure
from sandgate_agent.changes import jobs
from sandgate_agent.drive.format import head
from sandgate_agent.drive.history import marks, verify
from sandgate_agent.node.api.changes import writers
from sandgate_agent.protocol import messages

pytestmark = [pytest.mark.mount, pytest.mark.transports("write-cache")]


class Sandbox:
    """Plays the agent's part, though it freezes nothing."""

    def __init__(self, worker, **settings):
        self.worker, spec = worker, worker.drive(**settings)
        self.ws = worker.configure(drive=spec)
        self.location = head.locate(spec.store_url, spec.namespace, spec.name)

    def mark(self, undoes=None):
        assert self.worker.errors_of(messages.Flush(directory="workspace")) == {}
        wanted = marks.Mark(time_ns=time.time_ns(), request=str(uuid.uuid4()), undoes=undoes)
        return marks.take(self.location, "uid", [self.location.name], wanted).number

    def job(self, mark):
        limits = changing.limits(rules=self.worker.volumes["workspace"].layers)
        return jobs.Undo(limits=limits, sandbox_uid="uid", mark=mark, before=self.mark(undoes=mark))

    def run(self, job):
        return asyncio.run(writers.run_in_worker(file_service.mount_of(self.worker), job, "ada"))

    def undo(self, mark):
        return self.run(self.job(mark))

    def faults(self):
        self.mark()
        return verify.drive(self.location.store, self.location.namespace, self.location.name).faults


def test_a_removed_tree_comes_back_though_the_kernel_still_has_parts_of_it(worker):
    box = Sandbox(worker)
    repo = trees.awkward(box.ws / "repo")
    os.setxattr(repo / "big", "user.a", b"1")
    os.chown(repo / "a", 5, 6)
    before, mark = trees.describe(box.ws), box.mark()
    directory = os.open(repo / "a", os.O_RDONLY)
    with open(repo / "a.b/x", "ab", buffering=0) as log:
        shutil.rmtree(repo)
        assert not repo.exists()

        box.undo(mark)

        assert trees.describe(box.ws) == before
        assert (os.getxattr(repo / "big", "user.a"), (repo / "a").stat().st_uid) == (b"1", 5)
        assert (repo / "twin").samefile(repo / "é")
        log.write(b" goes on")
    os.close(directory)
    assert (repo / "a.b/x").read_bytes() == b"a.b/x goes on"
    put(repo, {"a/new": "writable"})
    assert box.faults() == []


def test_what_is_cached_mapped_or_open_follows_an_undo(worker):
    box = Sandbox(worker)
    put(box.ws, {"edited": "old", "mapped": "old", "dir/kept": "old"})
    mark = box.mark()
    put(box.ws, {"edited": "much newer", "added": "new"})
    (box.ws / "dir").rename(box.ws / "moved")
    moved = os.open(box.ws / "moved", os.O_RDONLY)
    with (
        open(box.ws / "added") as added,
        open(box.ws / "mapped", "r+b") as file,
        mmap.mmap(file.fileno(), 0) as mapping,
    ):
        job = box.job(mark)
        mapping[:] = b"new"
        assert ((box.ws / "edited").read_text(), (box.ws / "dir").exists()) == ("much newer", False)

        box.run(job)

        assert sorted(os.listdir(box.ws)) == ["dir", "edited", "mapped"]
        assert ((box.ws / "edited").read_text(), mapping[:], added.read()) == ("old", b"old", "new")
        assert (os.listdir(moved), (box.ws / "dir/kept").read_text()) == (["kept"], "old")
        box.undo(job.before)
        assert mapping[:] == b"new"
    os.close(moved)
    assert box.faults() == []


def test_the_rules_judge_what_an_undo_has_moved_by_its_new_place(worker):
    box = Sandbox(worker)
    put(box.ws, {"private/a": "1"})
    mark = box.mark()
    (box.ws / "private").rename(box.ws / "open")
    with open(box.ws / "open/a") as file:
        box.undo(mark)
        worker.rules("rw **", "deny private")
        with refused():
            file.read()


@pytest.mark.parametrize("point", ["after-head", "replaced", "before-invalidating"])
def test_a_worker_that_dies_in_an_undo_leaves_all_of_it_or_none(pod, point):
    box = Sandbox(pod)
    put(box.ws, {"a": "old", "gone": "old"})
    old, mark = trees.describe(box.ws), box.mark()
    put(box.ws, {"a": "newer", "added": "new"})
    (box.ws / "gone").unlink()
    new, job = trees.describe(box.ws), box.job(mark)
    with open(box.ws / "added") as added:
        # An undo first writes `base`, which is where a publication is after `head`.
        pod.die_at(point)
        with contextlib.suppress(Failure):
            box.run(job)
        pod.await_death()
        pod.resume()

        assert trees.describe(box.ws) == (new if point == "after-head" else old)
        assert added.read() == "new"
    put(box.ws, {"later": "1"})
    assert box.faults() == []


def test_a_reader_never_sees_a_file_of_one_commit_and_then_one_of_the_commit_before(
    worker, start_worker, background
):
    box, names = Sandbox(worker), [f"d{number % 7}/f{number}" for number in range(200)]
    versions = []
    for number in range(6):
        for name in names[::2] if number else ():
            (box.ws / name).unlink()
        put(box.ws, dict.fromkeys(names, str(number)))
        versions.append(box.mark())
    box.undo(versions[0])
    other = start_worker("reader")
    mirror, done, last = other.configure(drive=other.drive(writable=False)), threading.Event(), [0]

    def read():
        while not done.is_set():
            for name in names:
                seen = int((mirror / name).read_text())
                assert seen >= last[0], name
                last[0] = seen

    reading = background(read)
    for number in range(1, 6):
        box.undo(versions[number])
        mounts.eventually(lambda number=number: last[0] == number or reading.done())
    done.set()
    reading.result()
