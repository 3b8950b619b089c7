"""How fast is a guarded Drive, beside the local disk and JuiceFS?

Prints tables, and exits 1 if a target is missed. docs/reference/performance.md has the method.
"""

import argparse
import contextlib
import functools
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import inputs
import pod
import report
import rounds
import systems
from report import CACHED, DISK, OURS, RIVAL, TOTAL, Target
from workloads import NINE, OTHERS, TINY_WRITES, TOOLS

from sandgate_agent.drive.gc import collect

PARTS = "free", "one-cpu", "rules", "growth", "store", "pod"
RATIOS = (RIVAL, OURS), (RIVAL, CACHED), (CACHED, DISK)
LOCAL: dict[str, systems.System] = {
    DISK: systems.Disk(),
    OURS: systems.Sandgate(),
    CACHED: systems.Sandgate(write_cache=True),
    RIVAL: systems.JuiceFS(),
}
# The workloads, and their scale at the larger size.
GROWING = {
    "A file, to 2.5 GiB": (("write_big", "read_big"), 10),
    "A directory, to 300,000 random names": (("random_names",), 10),
    "A path, to 3,000 deep": (("deep_path",), 1),
    "A tree, to 30,000 files": (("spread",), 1),
}
MAX_GROWTH = 13


class Bench:
    def __init__(self, scratch: Path, count: int, names: Sequence[str]) -> None:
        self._scratch, self._inputs, self._count, self._names = scratch, scratch / "inputs", count, names
        inputs.make(self._inputs)

    def free(self) -> Iterator[Target]:
        return self._local("Free scheduling", most=5)

    def one_cpu(self) -> Iterator[Target]:
        with rounds.one_cpu():
            yield from self._local("One CPU", most=3)

    def rules(self) -> Iterator[Target]:
        one, most = "1 rule", "256 rules"
        with rounds.one_cpu():  # where times vary least
            medians = self._compare({one: systems.Sandgate(1), most: systems.Sandgate(256)}, NINE)
        print(report.table("Seconds", medians, [(most, one)]))
        yield Target(f"{most} / {one}", medians[most][TOTAL] / medians[one][TOTAL], 1.1)

    def growth(self) -> Iterator[Target]:
        def turn(scale: float) -> rounds.Outcome:
            outcome: rounds.Outcome = {}
            for title, (names, whole) in GROWING.items():
                with rounds.home(self._scratch) as home:
                    with LOCAL[OURS].mounted(home) as mount:
                        done = rounds.run(mount.path, self._inputs, names, scale * whole)
                        peak, ended = mount.peak_mib(), time.perf_counter()
                    seconds = sum(took for took, _ in done.values())
                    figures = {
                        "seconds": seconds,
                        "seconds until it is stored": seconds + time.perf_counter() - ended,
                        "MiB of memory": peak,
                        "MiB uploaded": _mib_beneath(home / "store"),
                    }
                    collect.run((home / "store").as_uri(), "bench", min_age=0, repack=True)
                    figures["MiB stored after collection"] = _mib_beneath(home / "store")
                outcome |= {f"{title}: {name}": (figure, None) for name, figure in figures.items()}
            return outcome

        tenth, whole = "A tenth", "Whole"
        medians = rounds.interleave({tenth: lambda: turn(0.1), whole: lambda: turn(1)}, self._count)
        print(report.table("Growth", medians, [(whole, tenth)]))
        for name, figure in medians[whole].items():
            yield Target(f"growth of {name}", figure / medians[tenth][name], MAX_GROWTH)

    def store(self) -> Iterator[Target]:
        def turn(system: systems.System) -> rounds.Outcome:
            with rounds.home(self._scratch) as home:
                outcome: rounds.Outcome = {}
                for name in "untar", "write_big":
                    with system.mounted(home) as mount:
                        ((took, shown),) = rounds.run(mount.path, self._inputs, [name]).values()
                        done = time.perf_counter()
                    outcome[f"{name}, until it is stored"] = took + time.perf_counter() - done, shown
                with system.mounted(home) as mount:
                    cold = rounds.run(mount.path, self._inputs, ["grep", "read_big"])
                return outcome | {f"{name}, on a new node": found for name, found in cold.items()}

        with _s3(self._scratch) as s3:
            both = {OURS: systems.Sandgate(s3=s3), RIVAL: systems.JuiceFS(s3=s3)}
            medians = rounds.interleave(
                {name: functools.partial(turn, each) for name, each in both.items()}, self._count
            )
        print(report.table("On S3, seconds", medians, RATIOS))
        return report.against_rival("On S3", medians, OURS, dict.fromkeys(medians[OURS], 1))

    def pod(self) -> Iterator[Target]:
        with pod.turns(self._inputs) as turns:
            medians = report.with_total(rounds.interleave(turns, self._count))
        print(report.table("In a pod, seconds", medians, [(OURS, DISK), (CACHED, DISK)]))
        yield from report.against_disk("In a pod", medians, OURS, most=5)
        yield from report.against_disk("In a pod", medians, CACHED, most=3)

    def _local(self, where: str, *, most: float) -> Iterator[Target]:
        medians = self._compare(LOCAL, self._names)
        print(report.table(f"{where}, seconds", medians, RATIOS))
        ungathered = {name: 1.0 for name in self._names if name not in TINY_WRITES}
        yield from report.against_rival(where, medians, OURS, ungathered | {TOTAL: 3})
        yield from report.against_rival(where, medians, CACHED, dict.fromkeys(self._names, 1.0) | {TOTAL: 4})
        yield from report.against_disk(where, medians, OURS, most=most)
        yield from report.against_disk(where, medians, CACHED, most=2)

    def _compare(self, compared: Mapping[str, systems.System], names: Sequence[str]) -> rounds.Medians:
        def turn(system: systems.System) -> rounds.Outcome:
            with rounds.home(self._scratch) as home, system.mounted(home) as mount:
                return rounds.run(mount.path, self._inputs, names)

        turns = {name: functools.partial(turn, system) for name, system in compared.items()}
        return report.with_total(rounds.interleave(turns, self._count))


def _mib_beneath(directory: Path) -> float:
    return sum(path.stat().st_size for path in directory.rglob("*") if path.is_file()) / (1 << 20)


@contextlib.contextmanager
def _s3(scratch: Path) -> Iterator[systems.S3]:
    sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests"))
    import s3server

    with s3server.Server(scratch / "s3") as server:
        yield systems.S3(s3server.BUCKET, server.environment())


def main() -> int:
    parser = argparse.ArgumentParser(prog="bench/speed", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS[:-1], help="pod needs the cluster")
    parser.add_argument("--rounds", type=int, default=3, help="how many turns each file system gets")
    parser.add_argument("--nine", action="store_true", help="leave the other workloads out")
    arguments = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    with tempfile.TemporaryDirectory(prefix="sandgate-speed-") as scratch:
        names = NINE if arguments.nine else (*NINE, *TOOLS, *OTHERS)
        bench = Bench(Path(scratch), max(arguments.rounds, 1), names)
        targets = [each for part in arguments.parts for each in getattr(bench, part.replace("-", "_"))()]
    print(*targets, sep="\n")
    return int(not all(each.met for each in targets))


if __name__ == "__main__":
    sys.exit(main())
