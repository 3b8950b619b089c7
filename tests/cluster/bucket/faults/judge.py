"""Holds what happened against docs/reference/data-loss.md. Pure functions, which return complaints."""

import collections
import dataclasses
import itertools
from collections.abc import Sequence

# The kinds of fault that take a node from its pods, and those that take the store from them.
NODE_LOSSES = "reboot", "failover"
OUTAGES = "store-slow", "store-absent", "store-errors", "network"
# These tasks run programs, which put an errno in their own words.
PROGRAMS = "git", "sqlite"
AIMS = {"worker": 1, "agent": 10}


@dataclasses.dataclass(frozen=True, slots=True)
class Event:
    """A workload has `started`, or a round of a task is `done`, `failed`, was `wrong` or was a `breach`."""

    pod: str
    kind: str
    began: float
    at: float
    drive: str = ""
    task: str = ""
    waited: float = 0
    # The record that a writer acknowledges, or the last that the reader has seen.
    number: int | None = None
    # From the reader only: the writers of the records that were new to it.
    seen: Sequence[str] | None = None
    error: str = ""
    detail: str = ""


@dataclasses.dataclass
class Fault:
    """It lasts until every workload works again. `before` and `after` give each pod's restart count."""

    kind: str
    began: float
    ended: float = float("inf")
    target: str = ""
    hit: frozenset[str] = frozenset()
    before: dict[str, int] = dataclasses.field(default_factory=dict)
    after: dict[str, int] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass
class Survey:
    """What a Drive or a snapshot holds: for each task, the writers of records 1, 2 and so on."""

    writers: dict[str, list[str]]
    damage: list[str] = dataclasses.field(default_factory=list)

    def has(self, task, number, writer):
        return self.writers.get(task, [])[number - 1 : number] == [writer]


@dataclasses.dataclass
class Outcome:
    durability: str
    final: Survey
    rescued: list[Survey] = dataclasses.field(default_factory=list)


def conduct(events, faults, *, local):
    """What can be judged as the run goes. `local` has the pods that write with `durability: Node`."""
    for event in events:
        where = f"{event.pod}, {event.task} on {event.drive}"
        if event.kind == "breach":
            yield f"a denied access succeeded in {where}: {event.detail}"
        elif event.kind == "wrong":
            yield f"a wrong answer in {where}: {event.detail}"
        elif event.kind == "failed" and not any(_excuses(fault, event, local) for fault in faults):
            yield f"a call failed in {where}: {event.error}: {event.detail}"


def _excuses(fault, event, local):
    if event.pod not in fault.hit or event.at < fault.began:
        return False
    if fault.kind in NODE_LOSSES:
        return True
    if event.began > fault.ended:
        return False
    if fault.kind == "disk":
        return event.error == "ENOSPC" or event.task in PROGRAMS
    if fault.kind in OUTAGES:
        # The programs may read what another node wrote. A writer's other tasks need only what is local.
        return event.task in PROGRAMS or (event.error == "EIO" and event.pod not in local)
    return False


def restarts(events, faults):
    for fault in faults:
        may_end = fault.hit if fault.kind in (*NODE_LOSSES, "handover") else ()
        for pod, count in fault.before.items():
            if pod not in may_end and fault.after.get(pod) != count:
                what = "had a container restarted" if pod in fault.after else "was replaced"
                yield f"{pod} {what} in the fault {fault.kind}"
    lost = _hit_by(faults, *NODE_LOSSES)
    for pod, count in collections.Counter(each.pod for each in events if each.kind == "started").items():
        if count > 1 and pod not in lost:
            yield f"the workload in {pod} started {count} times"


def _hit_by(faults, *kinds):
    return {pod for fault in faults if fault.kind in kinds for pod in fault.hit}


def _acknowledgements(events):
    return [each for each in events if each.number is not None and each.seen is None]


def _losses(events, outcome, fenced):
    lost = collections.defaultdict(list)
    for event in _acknowledgements(events):
        places = [outcome.final]
        if outcome.durability == "Node" and event.pod in fenced:
            places += outcome.rescued
        if not any(place.has(event.task, event.number, event.pod) for place in places):
            lost[event.pod, event.task].append(event.number)
    for (pod, task), numbers in lost.items():
        yield f"lost {len(numbers)} acknowledged {task} records of {pod}, from number {numbers[0]}"


def _second_writers(events, outcome, fenced):
    for task, writers in outcome.final.writers.items():
        turns = collections.Counter(writer for writer, _ in itertools.groupby(writers))
        for writer in (writer for writer, count in turns.items() if count > 1):
            yield f"two writers: {writer} published {task} records after its successor"

    published = (
        pair
        for each in events
        if each.seen
        for pair in enumerate(each.seen, each.number - len(each.seen) + 1)
    )
    if gone := [pair for pair in published if not outcome.final.has("ledger", *pair)]:
        yield f"two writers: the reader saw record {gone[0][0]} of {gone[0][1]}, which is gone"

    times = collections.defaultdict(list)
    for event in _acknowledgements(events):
        times[event.pod].append(event.at)
    spans = sorted((min(each), max(each), pod) for pod, each in times.items())
    for (_, end, earlier), (start, _, later) in itertools.combinations(spans, 2):
        # One that is cut off cannot know, and goes on with its journal.
        if start < end and not (outcome.durability == "Node" and earlier in fenced):
            yield f"two writers: {earlier} still acknowledged after {later} had begun"


def verdict(events, faults, outcomes, *, local):
    """Every complaint about a finished run. `outcomes` has an Outcome for each Drive."""
    complaints = [*conduct(events, faults, local=local), *restarts(events, faults)]
    fenced = _hit_by(faults, "failover")
    for drive, outcome in outcomes.items():
        own = [each for each in events if each.drive == drive]
        found = [damage for survey in (outcome.final, *outcome.rescued) for damage in survey.damage]
        found += [*_losses(own, outcome, fenced), *_second_writers(own, outcome, fenced)]
        if not _acknowledgements(own):
            found.append("nothing was acknowledged")
        complaints += [f"drive/{drive}: {each}" for each in found]
    return complaints


def longest_wait(events, fault):
    return max((each.waited for each in events if fault.began <= each.at <= fault.ended), default=0)


def table(events, faults):
    lines = [f"{'fault':14}{'count':>6}{'failed calls':>14}{'longest wait':>14}{'aim':>6}"]
    failures = [each.at for each in events if each.kind == "failed"]
    for kind in sorted({fault.kind for fault in faults}):
        own = [fault for fault in faults if fault.kind == kind]
        failed = sum(fault.began <= at <= fault.ended for fault in own for at in failures)
        wait = max(longest_wait(events, fault) for fault in own)
        aim = f"{AIMS[kind]} s" if kind in AIMS else ""
        lines.append(f"{kind:14}{len(own):6}{failed:14}{wait:12.2f} s{aim:>6}".rstrip())
    return "\n".join([*lines, f"{len(faults)} faults, {len(_acknowledgements(events))} acknowledged records"])
