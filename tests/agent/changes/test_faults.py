"""Marks, drafts, undos and merges beside crashes, outages and the collector."""

import contextlib
import itertools
import os
import threading

import pytest
from agent.support import changing
from agent.support.engine import NAME, NAMESPACE
from agent.support.history import METADATA, Scheduler

from sandgate_agent.changes import jobs, rewriting
from sandgate_agent.drive import blocking, opening
from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head
from sandgate_agent.drive.history import ancestry, catalog, forks, marks, snapshots

OLD, NEW = {"a": "1", "dir/b": "1", "gone": "1"}, {"a": "2", "dir/b": "2", "new": "2"}
ALL = 500


class Died(BaseException):
    pass


def replace_all(files, texts):
    for path in files.texts().keys() - texts.keys():
        files.remove(path.encode())
    files.put(texts)


def prepare(files, kind):
    """A job that takes the Drive from OLD to NEW, whose data only its mark or its fork has."""
    if kind == "undo":
        replace_all(files, NEW)
        mark = files.mark()
        replace_all(files, OLD)
        return jobs.Undo(
            limits=changing.limits(), sandbox_uid=changing.SANDBOX, mark=mark, before=files.mark(undoes=mark)
        )
    replace_all(files, OLD)
    fork = files.fork(f"fork{files.state().commit.segment}-{files.state().commit.epoch}")
    replace_all(fork, NEW)
    state = fork.state()
    fork.drive.close()
    return jobs.Merge(
        limits=changing.limits(exclude=["x"]), source=fork.name, source_born=state.born, request=fork.name
    )


def at_request(history, number, act, *, after=False):
    """Act at that request of this thread. Returns a list that is not empty once that has happened."""
    thread, count, reached = threading.current_thread(), itertools.count(), []

    def hook(method, key, result=None):
        if threading.current_thread() is thread and not reached and next(count) == number:
            reached.append((method, key))
            act()
        return result

    history.store.before, history.store.after = (None, hook) if after else (hook, None)
    return reached


@pytest.mark.parametrize("kind", ["undo", "merge"])
@pytest.mark.parametrize("successor", ["next worker", "after a reboot"])
def test_a_crash_after_any_request_leaves_all_or_nothing(history, kind, successor):
    files, seen = changing.Files(history), set()
    for number in itertools.count():
        job = prepare(files, kind)

        def die(files=files):
            files.drive.abandon()
            raise Died

        reached = at_request(history, number, die, after=True)
        with contextlib.suppress(Died):
            files.run(job)
        history.store.after = None
        if not reached:
            break
        if successor == "next worker":
            options = history.options(f"writer-{NAME}")
            files.drive = blocking.Blocking(opening.inherit(options, None, store=history.store))
            history._opened.append(files.drive)
        else:
            files = changing.Files(history)
        found = files.texts()
        assert found in (OLD, NEW), reached
        seen.add(found == NEW)
        files.put({"a": "later"})
        files.check()
        assert history.published()[b"dir/b"] == found["dir/b"].encode()
    assert seen == {False, True}


@pytest.mark.parametrize("kind", ["undo", "merge"])
@pytest.mark.parametrize("stored", [False, True])
def test_the_answer_is_true_whichever_request_fails(history, kind, stored):
    def fail():
        raise errors.StoreUnavailable("the test says so")

    files = changing.Files(history)
    for number in itertools.count():
        job, expected = prepare(files, kind), NEW
        reached = at_request(history, number, fail, after=stored)
        try:
            files.run(job)
        except errors.StoreUnavailable:
            expected = OLD
        history.store.before = history.store.after = None
        assert files.texts() == expected, reached
        assert files.run(job).conflicts == ()
        assert files.texts() == NEW
        files.check()
        if not reached:
            break


@pytest.mark.parametrize("kind", ["undo", "merge"])
def test_a_collection_at_any_moment_takes_nothing_that_the_result_needs(history, kind):
    files = changing.Files(history, cache_limit=0)
    for number in itertools.count():
        job = prepare(files, kind)
        reached = at_request(history, number, history.collect)
        files.run(job)
        history.store.before = None
        if kind == "merge":
            common = ancestry.common(
                files.location, ancestry.Member(job.source, job.source_born), ancestry.member(files.state())
            )
            assert common.merge.request == job.request
            history.collect()
            catalog.discard(*history.at, job.source, uid=None)
        marks.delete(*history.at, changing.SANDBOX)
        for each in snapshots.list_all(*history.at):
            snapshots.delete(*history.at, each.name, uid=None)
        history.collect()
        files.check()
        assert files.texts() == NEW
        if not reached:
            break


def test_writes_wait_for_an_undo_and_reads_do_not(files):
    job = prepare(files, "undo")
    drive, ino = files.drive.drive, files.inode(b"a").ino
    assert rewriting.run(drive, job)[1]

    with pytest.raises(errors.WouldBlock) as blocked:
        drive.write(ino, 1, b"+")
    assert files.texts() == OLD
    changes = drive.end_replacement()
    blocked.value.wait()
    drive.write(ino, 1, b"+")

    assert ino in changes.inodes
    assert files.texts() == NEW | {"a": "2+"}


def test_an_undo_keeps_what_was_written_after_its_own_mark(files):
    job = prepare(files, "undo")
    files.put({"late": "3"})

    files.run(job)
    files.undo(job.before)

    assert files.texts() == OLD | {"late": "3"}


def test_a_writer_that_is_fenced_before_its_swap_changes_nothing(history):
    for number in itertools.count():
        files = changing.Files(history)
        job = prepare(files, "undo")
        at_request(history, number, lambda: catalog.fence(*history.at, NAME, holder=f"node writer-{NAME}"))
        try:
            files.run(job)
        except errors.Fenced:
            assert history.published()[b"a"] == OLD["a"].encode()
            files.drive.abandon()
        else:
            break

    assert number > 3
    history.store.before = None
    assert history.published()[b"a"] == NEW["a"].encode()


def take_mark(history):
    location = head.locate(history.store, NAMESPACE, NAME)
    return marks.take(location, changing.SANDBOX, [NAME], marks.Mark(time_ns=1, request="r")).states[0].commit


def make_fork(history):
    forks.from_drive(*history.at, "copy", drive=NAME, metadata=METADATA)
    history.write(b"own", "copy")
    location = head.locate(history.store, NAMESPACE, "copy")
    return ancestry.read(location, ancestry.member(location.read_state())).ancestors[0].commit


@pytest.mark.parametrize("work", [take_mark, make_fork])
def test_a_mark_and_a_forks_base_survive_a_collector_that_is_frozen_anywhere(history, work):
    history.write(b"first")
    objects, actors = (
        dict(history.store.inner.objects),
        [work, lambda own: own.write(b"newer"), lambda own: own.collect()],
    )
    for working, collecting in itertools.product(range(16), range(0, 20, 2)):
        history.store.inner.objects = dict(objects)
        turns = Scheduler(history, actors, [2] * collecting + [0] * working + [1] * ALL + [2] * ALL)
        history.collect()
        assert history.files_of(turns.results[0]) in (b"first", b"newer")


def test_collection_frees_what_marks_and_forks_kept_once_they_have_gone(files, history):
    def stored():
        history.collect(keep_trash=0)
        return sum(len(history.store.inner.objects[key][0]) for key in history.keys("packs/"))

    def fill(some):
        some.write(b"data", os.urandom(1 << 20))

    fill(files)
    mark = files.mark()
    fill(files)
    fork = files.fork("fork")
    for each in (files, fork):
        each.remove(b"data")
        each.drive.flush()
    assert stored() >> 20 == 2
    assert changing.listed(fork.unmerged(files)) == ["deleted /data"]
    assert changing.listed(files.since(mark)) == ["deleted /data"]

    marks.delete(*history.at, changing.SANDBOX)
    assert stored() >> 20 == 1
    fork.drive.close()
    catalog.discard(*history.at, "fork", uid=None)
    assert (stored() >> 20, history.keys("ancestry/"), history.keys("marks/")) == (0, [], [])
