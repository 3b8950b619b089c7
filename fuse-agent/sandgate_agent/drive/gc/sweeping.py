"""Once all is marked: deleting the packs with nothing live, and repacking those with little."""

import heapq
import itertools

from sandgate_agent.drive.format import head, packs, repacked
from sandgate_agent.drive.gc import parallel, repacking
from sandgate_agent.drive.gc.progress import Progress, StoredObject, Usage
from sandgate_agent.store import envelope

# A step ends at the first of these limits. The last two bound its memory.
STEP_PACKS = 4000
STEP_REPACKS = 256
STEP_BYTES = 24 << 20
STEP_BLOBS = 50_000

DELETE_BATCH = 250  # one request on S3 and Azure, and well within a deadline where each key needs its own
STAMPS_CHECKED = 16


class Sweeper:
    """Goes through the listed packs by ID. A step that is repeated does no harm."""

    def __init__(
        self, location: head.NamespaceLocation, progress: Progress, *, min_age: float, repack: bool
    ) -> None:
        self._location, self._progress, self._min_age, self._repack = location, progress, min_age, repack

    def sweep_some(self) -> bool:
        """False if no pack was left."""
        state = self._progress.state
        dead, sparse, last = self._choose()
        if last is None:
            return False
        garbage = [stored for usage in dead for stored in usage.objects]
        # A later release may have other roots. Its packs would be among the newest.
        parallel.each(
            self._check_stamp, heapq.nlargest(STAMPS_CHECKED, garbage, lambda each: each.modified_ns)
        )
        freed = sum(each.size for each in garbage)
        for usage, size in zip(sparse, self._repack_all(sparse), strict=True):
            if size is not None:
                garbage += [each for each in usage.objects if not each.repacked]
                freed += sum(each.size for each in usage.objects) - size
        delete_all(self._location, list(map(self._key, garbage)))
        state.swept_to, state.packs, state.bytes = last, state.packs + len(dead), state.bytes + freed
        return True

    def _choose(self) -> tuple[list[Usage], list[Usage], bytes | None]:
        """The next packs to delete, those to repack, and the last that was looked at."""
        state = self._progress.state
        old, open_tickets = state.now - self._min_age * 1e9, tuple(state.tickets)
        dead: list[Usage] = []
        sparse: list[Usage] = []
        last, size, blobs = None, 0, 0
        for usage in itertools.islice(self._progress.usage(after=state.swept_to), STEP_PACKS):
            first = usage.objects[0]
            last = first.pack
            # A repacked one was old enough when it was made.
            if first.pack.endswith(open_tickets) or not (first.repacked or first.modified_ns <= old):
                continue
            if not usage.blobs:
                dead.append(usage)
            elif self._repack and state.by_blob and repacking.is_due(usage):
                sparse.append(usage)
                size, blobs = size + first.size, blobs + usage.blobs
                if len(sparse) >= STEP_REPACKS or size >= STEP_BYTES or blobs >= STEP_BLOBS:
                    break
        return dead, sparse, last

    def _repack_all(self, sparse: list[Usage]) -> list[int | None]:
        firsts = [usage.objects[0] for usage in sparse]
        return parallel.each(
            lambda job: repacking.repack(self._location, job[1], original=not job[0].repacked),
            [(first, self._progress.live_in(first.pack)) for first in firsts],
            large=sum(first.size for first in firsts) >= packs.PACK_BYTES,
        )

    def _check_stamp(self, stored: StoredObject) -> None:
        key, magic = self._key(stored), repacked.MAGIC if stored.repacked else packs.MAGIC
        stamp = self._location.store.get_range(key, 0, envelope.STAMP_BYTES)
        if stamp is not None and len(stamp) == envelope.STAMP_BYTES and stamp.startswith(magic):
            envelope.check_stamp(magic, stamp, key)

    def _key(self, stored: StoredObject) -> str:
        return (self._location.repacked_key if stored.repacked else self._location.pack_key)(stored.pack)


def delete_all(location: head.NamespaceLocation, keys: list[str]) -> None:
    batches = [keys[start : start + DELETE_BATCH] for start in range(0, len(keys), DELETE_BATCH)]
    parallel.each(location.store.delete_many, batches, large=True)
