"""Collection against everything else, with each of them frozen between any two requests."""

import contextlib
import itertools
import random
import shutil

import pytest
from agent.support.engine import NAME
from agent.support.history import (
    METADATA,
    HistoryWorld,
    Scheduler,
)

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.history import catalog, forks, snapshots, verify

ALL = 500  # more requests than any actor makes


def collector(history):
    return history.collect(keep_trash=0)


def nothing(history):
    pass


def snapshot_only(history):
    history.snapshot("source")
    history.write(b"newer")


def drop_snapshot(history):
    snapshots.delete(*history.at, "source", uid="uid-1")


def drop_drive(history):
    catalog.trash(*history.at, NAME)


def overwrite(history):
    with contextlib.suppress(errors.DriveInUse):
        history.write(b"newer")


def fenced_only(history):
    history.leave_fenced_journal(b"work")
    history.write(b"newer")


def check(history):
    assert verify.drive(*history.at, NAME).faults == []


# The preparation; the work; what takes its source away; and where its result is, and may be.
CASES = {
    "snapshot": (nothing, lambda s: s.snapshot("copy"), overwrite, "@copy", {b"first", b"newer"}),
    "fork of a Drive": (
        nothing,
        lambda s: forks.from_drive(*s.at, "copy", drive=NAME, metadata=METADATA),
        overwrite,
        "copy",
        {b"first", b"newer"},
    ),
    "fork of a snapshot": (
        snapshot_only,
        lambda s: forks.from_snapshot(*s.at, "copy", snapshot="source", metadata=METADATA),
        drop_snapshot,
        "copy",
        {b"first"},
    ),
    "undelete": (
        drop_drive,
        lambda s: forks.from_trash(*s.at, "copy", drive=NAME, born=1, metadata=METADATA),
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


class Scenario:
    """One case, played again and again from the same start."""

    def __init__(self, history, case):
        prepare, self._work, self._remove, self._where, self._wanted = CASES[case]
        history.write(b"first")
        prepare(history)
        self._stage, self._objects = history, dict(history.store.inner.objects)
        if history.state().exists():
            shutil.copytree(history.state(), history.state("saved"))

    def run(self, order, collectors=1):
        history = self._stage
        history.store.inner.objects = dict(self._objects)
        if history.state("saved").exists():
            shutil.copytree(history.state("saved"), history.state(), dirs_exist_ok=True)
        turns = Scheduler(history, [self._attempt, self._remove, *[collector] * collectors], order)
        found = history.contents()
        assert not turns.results[0] or found[self._where] in self._wanted
        return turns.requests

    def _attempt(self, history):
        try:
            self._work(history)
        except errors.NotFound:
            return False
        return True


WORK, REMOVE, COLLECT = range(3)


@pytest.mark.parametrize("case", CASES)
def test_work_and_a_collector_are_each_frozen_at_every_step(history, case):
    scenario = Scenario(history, case)
    working, _, collecting = scenario.run([WORK] * ALL + [COLLECT] * ALL)
    for work, collect in itertools.product(range(working + 2), range(collecting + 1)):
        scenario.run([COLLECT] * collect + [WORK] * work + [REMOVE] * ALL + [COLLECT] * ALL)
    for work in range(working + 2):
        scenario.run([WORK] * work + [REMOVE] * ALL + [COLLECT] * ALL)


@pytest.mark.parametrize("case", CASES)
def test_work_and_two_collectors_take_random_turns(history, case):
    scenario = Scenario(history, case)
    for seed in range(40):
        chance = random.Random(seed)
        bursts = [[chance.randrange(4)] * chance.choice([1, 2, 4, 8, 30]) for _ in range(40)]
        scenario.run(itertools.chain(*bursts), collectors=2)


def test_a_collector_does_not_miss_what_a_second_one_was_told(history):
    scenario = Scenario(history, "fork of a snapshot")
    for collect in range(scenario.run([COLLECT] * ALL)[COLLECT]):
        scenario.run([COLLECT] * collect + [WORK] * ALL + [REMOVE] * ALL + [COLLECT + 1] * ALL, collectors=2)


def test_a_drive_on_its_way_to_the_trash_is_never_missed(history):
    history.write(b"first")
    objects = dict(history.store.inner.objects)
    for trash, collect in itertools.product(range(9), range(14)):
        history.store.inner.objects = dict(objects)
        Scheduler(history, [HistoryWorld.collect, drop_drive], [0] * collect + [1] * trash + [0] * ALL)
        (entry,) = catalog.list_trash(*history.at, NAME)
        assert history.files_of(entry.commit) == b"first"
