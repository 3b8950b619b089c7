"""How much does a collected Drive keep in the store, for each byte that it holds?

Exits with 1 if any workload keeps more than `TARGET` times what is live.
"""

import random
import stat
import sys
import tempfile
from collections.abc import Callable

from sandgate_agent.drive import blocking, opening
from sandgate_agent.drive.base import options
from sandgate_agent.drive.format import rows
from sandgate_agent.drive.gc import collect
from sandgate_agent.drive.history import catalog, verify
from sandgate_agent.store import backends

FILES, FILE_BYTES, COMMITS = 1000, 8 << 10, 200
MIB = 1 << 20
TARGET = 1.5

Workload = Callable[[blocking.Blocking, list[int], random.Random], None]


def edit_anywhere(drive: blocking.Blocking, files: list[int], chance: random.Random) -> None:
    for ino in chance.sample(files, 20):
        drive.write(ino, 0, chance.randbytes(FILE_BYTES))


def edit_the_same_files(drive: blocking.Blocking, files: list[int], chance: random.Random) -> None:
    edit_anywhere(drive, files[:50], chance)


def keep_little_of_each_commit(drive: blocking.Blocking, files: list[int], chance: random.Random) -> None:
    drive.write(files[0], 0, chance.randbytes(MIB))
    _add(drive, b"result-%d" % chance.getrandbits(64), chance)


def _add(drive: blocking.Blocking, name: bytes, chance: random.Random) -> int:
    ino: int = drive.make(rows.ROOT, name, stat.S_IFREG | 0o644).ino
    drive.write(ino, 0, chance.randbytes(FILE_BYTES))
    return ino


def measure(workload: Workload, scratch: str) -> tuple[int, int, int]:
    """Bytes that are live, that were stored before collection, and that are stored after it."""
    url, chance = f"file://{scratch}/store", random.Random(0)
    catalog.create(url, "bench", "drive")
    settings = options.Options(
        store_url=url,
        namespace="bench",
        name="drive",
        state_dir=f"{scratch}/state",
        cache_dir=f"{scratch}/cache",
        publish_delay=3600,
    )
    drive = blocking.Blocking(opening.open_drive(settings))
    files = [_add(drive, b"file-%d" % number, chance) for number in range(FILES)]
    for _ in range(COMMITS):
        drive.flush()
        workload(drive, files, chance)
    live = drive.status().used_bytes
    drive.close()
    before = _stored(url)
    collect.run(url, "bench", min_age=0, repack=True)
    if faults := verify.drive(url, "bench", "drive").faults:
        sys.exit(f"collection damaged the Drive: {faults}")
    return live, before, _stored(url)


def _stored(url: str) -> int:
    return sum(each.size for each in backends.open_store(url).list("namespaces/bench/"))


def main() -> None:
    print(f"{'MiB':<28}{'live':>8}{'written':>9}{'kept':>8}{'kept/live':>11}")
    worst = 0.0
    for workload in edit_the_same_files, edit_anywhere, keep_little_of_each_commit:
        with tempfile.TemporaryDirectory(prefix="sandgate-garbage-") as scratch:
            live, written, kept = (size / MIB for size in measure(workload, scratch))
        name = workload.__name__.replace("_", " ")
        print(f"{name:<28}{live:>8.1f}{written:>9.1f}{kept:>8.1f}{kept / live:>11.2f}", flush=True)
        worst = max(worst, kept / live)
    if worst > TARGET:
        sys.exit(f"missed the target of {TARGET}")


if __name__ == "__main__":
    main()
