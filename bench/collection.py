"""Does collection finish on a large, slow store, in bounded memory, when it is killed again and again?

The collector is the real one. The store is simulated: it makes up its packs when they are asked for, and
sleeps for each request. Of every 40 packs, 24 are garbage, 14 are live, one is half live and one holds a
page.
"""

import argparse
import itertools
import mmap
import multiprocessing
import os
import pathlib
import resource
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence

import blake3
from msgspec.structs import replace

from sandgate_agent.drive.format import head, packs, pages, repacked, rows
from sandgate_agent.drive.gc import collect, progress
from sandgate_agent.drive.history import catalog
from sandgate_agent.drive.transfer import uncached
from sandgate_agent.store import file_store, stores

GROUP, LEAF, HALF_LIVE, BRANCH = (
    40,
    0,
    1,
    16,
)  # places in a group; those from HALF_LIVE to BRANCH have a live chunk
CHUNK_BYTES, FAN_OUT = 1024, 200
PACKS = "namespaces/bench/packs/"
MAX_MIB = 256


class SimulatedStore(file_store.FileStore):
    """What changes is in files or in shared memory, so it outlives a collector's process."""

    def __init__(self, root: pathlib.Path, objects: int) -> None:
        super().__init__(str(root))
        self.objects, self.latency = objects, 0.0
        self.deleted = mmap.mmap(-1, objects)
        self.requests = multiprocessing.RawValue("q")
        self.with_pages: set[int] = set()
        self._folder, self._spacing = root / "packs", (1 << 128) // objects
        self._folder.mkdir(parents=True)
        self._counting = threading.Lock()

    def pack_id(self, number: int) -> bytes:
        return (number * self._spacing).to_bytes(16)

    def make_pack(self, number: int, contents: Sequence[bytes] = ()) -> tuple[bytes, bytes]:
        """The ref of its first blob, and its bytes."""
        made = []
        packer = packs.Packer(lambda _, data: made.append(data), bool, suffix=self.pack_id(number))
        count = 2 if number % GROUP == HALF_LIVE else 1
        refs = [packer.add(each) for each in contents or [chunk(number, part) for part in range(count)]]
        packer.finish()
        return refs[0], made[0]

    def add_page(self, number: int, page: pages.Page) -> bytes:
        ref, data = self.make_pack(number, [pages.encode(page)])
        (self._folder / self.pack_id(number).hex()).write_bytes(data)
        self.with_pages.add(number)
        return ref

    def get(self, key: str) -> stores.Stored | None:
        self._wait()
        return super().get(key)

    def create(self, key: str, data: bytes) -> bool:
        self._wait()
        return super().create(key, data)

    def swap(self, key: str, data: bytes, *, expected: str) -> bool:
        self._wait()
        return super().swap(key, data, expected=expected)

    def list(self, prefix: str) -> stores.Listing:
        self._wait()
        return super().list(prefix)

    def put(self, key: str, data: bytes) -> None:
        self._wait()
        if not key.startswith(PACKS):
            super().put(key, data)
        elif key.endswith(repacked.SUFFIX):
            draft = self._folder / f"{self._number(key)}.draft"
            draft.write_bytes(data)
            draft.rename(self._path(key))

    def get_range(self, key: str, offset: int, length: int) -> bytes | None:
        self._wait()
        number = self._number(key)
        if key.endswith(repacked.SUFFIX):
            data = self._path(key).read_bytes() if self._path(key).exists() else None
        elif self.deleted[number]:
            data = None
        else:
            data = self._path(key).read_bytes() if number in self.with_pages else self.make_pack(number)[1]
        return data and data[offset : offset + length]

    def list_page(self, prefix: str, *, after: str, limit: int) -> stores.Listing:
        """Repacked packs are not listed, since only one collection is run."""
        self._wait()
        others = super().list_page(prefix, after=after, limit=limit)
        return sorted([*others, *itertools.islice(self._packs(after), limit)])[:limit]

    def delete_many(self, keys: Sequence[str]) -> None:
        self._wait()
        for key in keys:
            self.deleted[self._number(key)] = 1

    def _packs(self, after: str) -> Iterator[stores.Listed]:
        if after >= f"{PACKS}g":
            return
        for number in range(self._number(after) + 1 if after > PACKS else 0, self.objects):
            name, blobs = self.pack_id(number).hex(), 2 if number % GROUP == HALF_LIVE else 1
            key, size = (
                f"{PACKS}{name[:2]}/{name}",
                packs.size_of(blobs=blobs, blob_bytes=blobs * (1 + CHUNK_BYTES)),
            )
            if not self.deleted[number]:
                yield stores.Listed(
                    key, self._path(key).stat().st_size if number in self.with_pages else size, 0
                )

    def _number(self, key: str) -> int:
        return int(key[len(PACKS) + 3 :][:32], 16) // self._spacing

    def _path(self, key: str) -> pathlib.Path:
        return self._folder / key.rpartition("/")[2]

    def _wait(self) -> None:
        with self._counting:
            self.requests.value += 1
        time.sleep(self.latency)


def chunk(number: int, part: int = 0) -> bytes:
    return blake3.blake3(b"%d %d" % (number, part)).digest(CHUNK_BYTES)


def fill(store: SimulatedStore) -> None:
    """Make one Drive whose tree reaches all the live chunks."""
    catalog.create(store, "bench", "drive")
    level = []
    for start in range(0, store.objects, GROUP):
        numbers = range(start + HALF_LIVE, start + BRANCH)
        keys = [rows.numbered_key(2, rows.DATA, number) for number in numbers]
        values = [rows.encode(rows.Chunk(store.make_pack(number)[0], CHUNK_BYTES)) for number in numbers]
        level.append((keys[0], store.add_page(start + LEAF, pages.Page(0, keys, values))))
    places, height = itertools.count(BRANCH, GROUP), 0
    while len(level) > 1:
        below, level, height = level, [], height + 1
        for start in range(0, len(below), FAN_OUT):
            keys, values = map(list, zip(*below[start : start + FAN_OUT], strict=True))
            level.append((keys[0], store.add_page(next(places), pages.Page(height, keys, values))))

    def with_tree(old: head.Head | None) -> head.Head:
        assert old
        assert old.drive
        return replace(old, drive=replace(old.drive, commit=replace(old.drive.commit, root=level[0][1])))

    head.locate(store, "bench", "drive").update_head(with_tree)


def run_for(seconds: float, work: Callable[[], object]) -> bool:
    """Whether `work` finished, in a process of its own, before it was killed."""
    process = multiprocessing.get_context("fork").Process(target=work)
    process.start()
    process.join(seconds)
    if process.exitcode:
        sys.exit("the collector failed")
    process.kill()
    process.join()
    return process.exitcode == 0


def wrong_packs(store: SimulatedStore) -> int:
    reader, wrong = uncached.StoreReader(head.locate_namespace(store, "bench")), 0
    for number in range(store.objects):
        stays = HALF_LIVE < number % GROUP < BRANCH or number in store.with_pages
        wrong += stays == bool(store.deleted[number])
        if number % GROUP == HALF_LIVE:
            wrong += reader.blob(store.make_pack(number)[0]) != chunk(number)
    return wrong


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--objects", type=int, default=1_000_000)
    parser.add_argument("--latency", type=float, default=0.1, help="seconds for each request")
    parser.add_argument("--kill-every", type=float, default=60, help="seconds")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="sandgate-collection-") as scratch:
        store = SimulatedStore(pathlib.Path(scratch, "store"), given.objects - given.objects % GROUP)
        fill(store)
        path, policy = f"{scratch}/progress.sqlite", collect.Policy(repack=True)
        store.latency, store.requests.value, began = given.latency, 0, time.monotonic()

        def work() -> None:
            collect.advance(head.locate_namespace(store, "bench"), policy, path, should_pause=lambda: False)

        kills = file_bytes = 0
        while not run_for(given.kill_every, work):
            known = progress.Progress(path)
            known.close()
            kills, file_bytes = kills + 1, max(file_bytes, os.path.getsize(path))
            print(
                f"killed while {known.state.stage.value}, with {known.state.packs:,} packs deleted",
                flush=True,
            )
        seconds, requests = time.monotonic() - began, store.requests.value
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss >> 10
        store.latency = 0
        wrong = wrong_packs(store)
    print(f"{store.objects:,} objects: {seconds:.0f} s, {requests:,} requests, {kills} kills")
    print(
        f"peak memory {peak} MiB, progress file {file_bytes >> 20} MiB, {wrong} packs wrongly kept or deleted"
    )
    sys.exit(bool(wrong or peak > MAX_MIB))


if __name__ == "__main__":
    main()
