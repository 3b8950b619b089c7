"""What does a checkpoint of many unchanged files cost, beside the first one?

It takes checkpoints of a real overlay mount as the node agent does, a live pass and a frozen one, into a
store in a directory. Needs root, and ext4 or XFS at /var/tmp. Exits with 1 if a target is missed.
"""

import argparse
import contextlib
import os
import pathlib
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from typing import NamedTuple

from sandgate_agent.checkpoints import checkpoint_store, taking
from sandgate_agent.checkpoints.model import sources

TARGET_RATIO, TARGET_MIB = 0.2, 50
PART = "workspace:dev"


class Cost(NamedTuple):
    """Of one checkpoint."""

    seconds: float
    cpu_seconds: float
    frozen_seconds: float
    peak_mib: float  # of the whole process
    uploaded_bytes: int


@contextlib.contextmanager
def overlay(scratch: pathlib.Path) -> Iterator[sources.Overlay]:
    lower, upper, work, merged = (scratch / name for name in ("lower", "upper", "work", "merged"))
    for each in lower, upper, work, merged:
        each.mkdir()
    options = f"lowerdir={lower},upperdir={upper},workdir={work},index=off"
    subprocess.run(["mount", "-t", "overlay", "-o", options, "overlay", merged], check=True)
    with contextlib.ExitStack() as stack:
        stack.callback(subprocess.run, ["umount", merged], check=True)
        fds = [os.open(each, os.O_PATH) for each in (upper, merged)]
        for fd in fds:
            stack.callback(os.close, fd)
        yield sources.Overlay(fds[0], fds[1], frozenset(), None)


def write_files(root: pathlib.Path, numbers: range, size: int, per_directory: int) -> None:
    chance = random.Random(len(numbers))
    for number in numbers:
        folder = f"{root}/package-{number // per_directory}"
        if not os.path.isdir(folder):
            os.mkdir(folder)
        with open(f"{folder}/module-{number}.js", "wb") as file:
            file.write(chance.randbytes(size))
    os.sync()
    time.sleep(1.2)  # until the stat cache trusts their times


def memory_mib(field: str) -> float:
    lines = pathlib.Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def take(
    store: checkpoint_store.CheckpointStore, source: sources.Overlay, cache: taking.StatCache, number: int
) -> Cost:
    pathlib.Path("/proc/self/clear_refs").write_text("5")  # starts the peak again
    start, cpu_start = time.monotonic(), time.process_time()
    base = f"checkpoint-{number - 1}" if number else None
    builder = taking.CheckpointBuilder(store, f"checkpoint-{number}", base=base, stat_cache=cache)
    builder.add(PART, source, live=True)
    frozen_at = time.monotonic()
    builder.add(PART, source, live=False)
    frozen = time.monotonic() - frozen_at
    uploaded = builder.finish().uploaded_bytes
    seconds, cpu_seconds = time.monotonic() - start, time.process_time() - cpu_start
    return Cost(seconds, cpu_seconds, frozen, memory_mib("VmHWM"), uploaded)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=100_000)
    parser.add_argument("--bytes", type=int, default=1024, help="in each file")
    parser.add_argument("--per-directory", type=int, default=100)
    args = parser.parse_args()
    with (
        tempfile.TemporaryDirectory(prefix="sandgate-bench-", dir="/var/tmp") as scratch,
        overlay(pathlib.Path(scratch)) as source,
    ):
        root, cache = pathlib.Path(scratch, "merged"), taking.StatCache()
        write_files(root, range(args.files), args.bytes, args.per_directory)
        store = checkpoint_store.CheckpointStore(
            f"file://{scratch}/store", "bench", cache_dir=f"{scratch}/cache", cache_limit=1 << 30
        )
        idle_mib = memory_mib("VmRSS")
        first = take(store, source, cache, 0)
        unchanged = [take(store, source, cache, number) for number in (1, 2, 3)]
        write_files(root, range(0, args.files, max(1, args.files // 10)), args.bytes, args.per_directory)
        edited = take(store, source, cache, 4)

    print(f"{args.files:,} files of {args.bytes:,} bytes, {args.per_directory:,} in a directory")
    print(f"{'':18}{'time':>9}{'CPU':>9}{'frozen':>9}{'peak growth':>14}{'uploaded':>16}")
    costs = [("first", first), *(("unchanged", each) for each in unchanged), ("ten files edited", edited)]
    for name, cost in costs:
        print(
            f"{name:18}{cost.seconds:7.2f} s{cost.cpu_seconds:7.2f} s{cost.frozen_seconds:7.2f} s"
            f"{cost.peak_mib - idle_mib:10.1f} MiB{cost.uploaded_bytes:14,} B"
        )
    ratio = sorted(each.seconds for each in unchanged)[1] / first.seconds
    growth = max(cost.peak_mib for _, cost in costs) - idle_mib
    print(f"The median unchanged checkpoint takes {ratio:.2f} of the first (target: {TARGET_RATIO})")
    print(f"Memory grows by at most {growth:.0f} MiB from before the first (target: {TARGET_MIB})")
    return int(ratio > TARGET_RATIO or growth > TARGET_MIB)


if __name__ == "__main__":
    sys.exit(main())
