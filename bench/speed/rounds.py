"""Running the workloads on several file systems in turn, and holding them to the same results."""

import collections
import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import workloads

# The seconds and the evidence of each workload.
Outcome = dict[str, tuple[float, object]]
# Seconds, by file system and then by workload.
Medians = dict[str, dict[str, float]]


def run(directory: Path, inputs: Path, names: Sequence[str], scale: float = 1) -> Outcome:
    command = [sys.executable, workloads.__file__, str(directory), str(inputs), str(scale), *names]
    outcome: Outcome = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    return outcome


def interleave(turns: Mapping[str, Callable[[], Outcome]], rounds: int) -> Medians:
    """Each gets a whole turn, since one's work in the background must not be charged to another."""
    seconds: dict[str, dict[str, list[float]]] = {each: collections.defaultdict(list) for each in turns}
    evidence: dict[str, object] = {}
    order = collections.deque(turns)
    for _ in range(rounds):
        for system in order:
            for name, (took, shown) in turns[system]().items():
                if shown != evidence.setdefault(name, shown):
                    raise SystemExit(f"{name} gave {shown!r} on {system}, and {evidence[name]!r} before")
                seconds[system][name].append(took)
        order.rotate(-1)
    return {
        system: {name: statistics.median(times) for name, times in found.items()}
        for system, found in seconds.items()
    }


@contextlib.contextmanager
def home(scratch: Path) -> Iterator[Path]:
    os.sync()  # what the last turn left to write
    with tempfile.TemporaryDirectory(dir=scratch) as path:
        yield Path(path)


@contextlib.contextmanager
def one_cpu() -> Iterator[None]:
    """For all that is started meanwhile, servers and programs alike."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(allowed)])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)
