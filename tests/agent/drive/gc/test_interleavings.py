"""Collection against everything else, with each of them frozen between any two requests."""

import contextlib
import itertools
import random
import shutil

import pytest
from agent.support.engine import NAME
from agent.support.history import (
    RECORD,
    Stage,
    Turns,
    quick,  # noqa: F401
    stage,  # noqa: F401
)

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.history import catalog, forks, snapshots, verify

# ruff: noqa: F811

ALL = 500  # more requests than any actor makes


def collector(stage):
    return stage.collect(keep_trash=0)


def nothing(stage):
    pass


def snapshot_only(stage):
    stage.snapshot("source")
    stage.write(b"newer")


def drop_snapshot(stage):
    snapshots.delete(*stage.at, "source", uid="uid-1")


def drop_drive(stage):
    catalog.trash(*stage.at, NAME)


def overwrite(stage):
    with contextlib.suppress(errors.DriveInUse):
        stage.write(b"newer")


def fenced_only(stage):
    stage.strand(b"work")
    stage.write(b"newer")


def check(stage):
    assert verify.drive(*stage.at, NAME).faults == []


# The preparation; the work; what takes its source away; and where its result is, and may be.
CASES = {
    "snapshot": (nothing, lambda s: s.snapshot("copy"), overwrite, "@copy", {b"first", b"newer"}),
    "fork of a Drive": (
        nothing,
        lambda s: forks.from_drive(*s.at, "copy", drive=NAME, metadata=RECORD),
        overwrite,
        "copy",
        {b"first", b"newer"},
    ),
    "fork of a snapshot": (
        snapshot_only,
        lambda s: forks.from_snapshot(*s.at, "copy", snapshot="source", metadata=RECORD),
        drop_snapshot,
        "copy",
        {b"first"},
    ),
    "undelete": (
        drop_drive,
        lambda s: forks.from_trash(*s.at, "copy", drive=NAME, born=1, metadata=RECORD),
        nothing,
        "copy",
        {b"first"},
    ),
    "restore": (
        snapshot_only,
        lambda s: forks.restore(*s.at, NAME, snapshot="source", token="t"),
        drop_snapshot,
        NAME,
        {b"first"},
    ),
    "rescue": (fenced_only, lambda s: s.recover(), nothing, "@rescued", {b"first work"}),
    "create": (nothing, lambda s: catalog.create(*s.at, "copy"), nothing, "copy", {b""}),
    "publish": (nothing, lambda s: s.write(b"newer"), nothing, NAME, {b"newer"}),
    "verify": (nothing, check, overwrite, NAME, {b"newer"}),
}


class Rehearsal:
    """One case, played again and again from the same start."""

    def __init__(self, stage, case):
        prepare, self._work, self._remove, self._where, self._wanted = CASES[case]
        stage.write(b"first")
        prepare(stage)
        self._stage, self._objects = stage, dict(stage.store.inner.objects)
        if stage.state().exists():
            shutil.copytree(stage.state(), stage.state("saved"))

    def play(self, order, collectors=1):
        stage = self._stage
        stage.store.inner.objects = dict(self._objects)
        if stage.state("saved").exists():
            shutil.copytree(stage.state("saved"), stage.state(), dirs_exist_ok=True)
        turns = Turns(stage, [self._attempt, self._remove, *[collector] * collectors], order)
        found = stage.contents()
        assert not turns.results[0] or found[self._where] in self._wanted
        return turns.requests

    def _attempt(self, stage):
        try:
            self._work(stage)
        except errors.NotFound:
            return False
        return True


WORK, REMOVE, COLLECT = range(3)


@pytest.mark.parametrize("case", CASES)
def test_work_and_a_collector_are_each_frozen_at_every_step(stage, case):
    rehearsal = Rehearsal(stage, case)
    working, _, collecting = rehearsal.play([WORK] * ALL + [COLLECT] * ALL)
    for work, collect in itertools.product(range(working + 2), range(collecting + 1)):
        rehearsal.play([COLLECT] * collect + [WORK] * work + [REMOVE] * ALL + [COLLECT] * ALL)
    for work in range(working + 2):
        rehearsal.play([WORK] * work + [REMOVE] * ALL + [COLLECT] * ALL)


@pytest.mark.parametrize("case", CASES)
def test_work_and_two_collectors_take_random_turns(stage, case):
    rehearsal = Rehearsal(stage, case)
    for seed in range(40):
        chance = random.Random(seed)
        bursts = [[chance.randrange(4)] * chance.choice([1, 2, 4, 8, 30]) for _ in range(40)]
        rehearsal.play(itertools.chain(*bursts), collectors=2)


def test_a_collector_does_not_miss_what_a_second_one_was_told(stage):
    rehearsal = Rehearsal(stage, "fork of a snapshot")
    for collect in range(rehearsal.play([COLLECT] * ALL)[COLLECT]):
        rehearsal.play(
            [COLLECT] * collect + [WORK] * ALL + [REMOVE] * ALL + [COLLECT + 1] * ALL, collectors=2
        )


def test_a_drive_on_its_way_to_the_trash_is_never_missed(stage):
    stage.write(b"first")
    objects = dict(stage.store.inner.objects)
    for trash, collect in itertools.product(range(9), range(14)):
        stage.store.inner.objects = dict(objects)
        Turns(stage, [Stage.collect, drop_drive], [0] * collect + [1] * trash + [0] * ALL)
        (entry,) = catalog.list_trash(*stage.at, NAME)
        assert stage.files_of(entry.commit) == b"first"
