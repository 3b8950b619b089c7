"""One Sandbox's records on the node. Every method blocks; one thread may seal while another ships.

    STEM.jsonl                  open: workers and the agent append to it
    STEM.d/NAME.taken           renamed from that
    STEM.d/NAME.FIRST.sealed    its segments, keys included, as they will be stored
    STEM.d/tally                counts, in place of batches that did not fit

Each step makes its result durable before it removes its source, and nothing is shipped while its source
exists. So after a crash a record is in exactly one place, or in two of which one is known to be spent.
"""

import contextlib
import logging
import os
import pathlib
import time
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import msgspec

from sandgate import audit
from sandgate_agent.audit import records, segments
from sandgate_agent.audit.overflow import Tally
from sandgate_agent.drive.base import errors
from sandgate_agent.store import envelope
from sandgate_agent.system import disk

logger = logging.getLogger(__name__)

_SEALED, _TALLY = b"SGAS", b"SGAT"
_BLOCK = 4096
_LOCK_PATIENCE = 0.2


class Waiting(NamedTuple):
    first: int
    size: int


class _Sealed(msgspec.Struct, frozen=True):
    segments: list[segments.Packed]


def now() -> int:
    return time.time_ns() // 1000


def open_limit(limit: int) -> int:
    """The share of the limit that the open file gets. The taken one has the same."""
    return min(limit // 4, 16 << 20)


def file_of(root: pathlib.Path, source: audit.Source) -> pathlib.Path:
    # The name says all that must be known, so there is no second file that a crash could lose.
    return root / f"{source.namespace}_{source.sandbox}_{source.uid}_{source.owner_digest}.jsonl"


def sources(root: pathlib.Path) -> set[audit.Source]:
    stems = (
        name.rpartition(".")[0].split("_") for name in os.listdir(root) if name.endswith((".jsonl", ".d"))
    )
    return {audit.Source(*parts) for parts in stems if len(parts) == 4}


class Spool:
    def __init__(self, root: pathlib.Path, source: audit.Source, *, limit: int) -> None:
        self.source = source
        self._open = file_of(root, source)
        self._directory = self._open.with_suffix(".d")
        self._tally_file = self._directory / "tally"
        self._room = limit - 2 * open_limit(limit)
        self._waiting: dict[str, Waiting] = {}
        self._tally: Tally | None = None
        self._sealed_through = 0
        self._recovered = False
        self._noticed: pathlib.Path | None = None

    @property
    def through(self) -> int:
        """Every record with an earlier time is in the store."""
        # Read in the order in which records move, so that one on its way is seen somewhere.
        sealed, tally, waiting = self._sealed_through, self._tally, list(self._waiting.values())
        return min([sealed, *([tally.first] if tally else []), *(each.first for each in waiting)])

    @property
    def waiting_bytes(self) -> int:
        return sum(each.size for each in list(self._waiting.values()))

    @property
    def has_tally(self) -> bool:
        return self._tally is not None

    def seal(self, notice: Callable[[records.Record], None]) -> None:
        """Make all that has been appended ready to ship. `notice` is shown each denial."""
        recovered, self._recovered = self._recovered, False
        if not recovered:
            self._recover(notice)
        if self._tally:
            self._seal_tally(self._tally)
        started = now()
        if self._open.exists():
            disk.make_directories(str(self._directory))
            taken = self._directory / f"{os.urandom(8).hex()}.taken"
            self._open.rename(taken)
            self._digest(taken, notice)
        elif not self._waiting and not self._tally:
            with contextlib.suppress(FileNotFoundError):
                self._directory.rmdir()
        self._sealed_through, self._recovered = started, True

    def ship(self, send: Callable[[audit.Source, segments.Packed], None]) -> None:
        """Send the oldest batch, if there is one."""
        waiting = self._waiting.copy()
        if not waiting:
            return
        file = self._directory / min(waiting, key=waiting.__getitem__)
        try:
            batch = envelope.unseal(_SEALED, file.read_bytes(), _Sealed, str(file)).segments
        except FileNotFoundError:
            batch = []
        except errors.UnknownVersion:
            raise
        except errors.Damaged as error:
            logger.error("Audit records are lost: %s", error)
            batch = []
        for segment in batch:
            send(self.source, segment)
        disk.remove(str(file))
        del self._waiting[file.name]

    def _recover(self, notice: Callable[[records.Record], None]) -> None:
        for draft in self._directory.glob("*.new"):
            draft.unlink()
        tally = self._read_tally()
        sealed = {file.name.partition(".")[0]: file for file in self._directory.glob("*.sealed")}
        for taken in self._directory.glob("*.taken"):
            if taken.stem in sealed or (tally and taken.stem == tally.batch):
                taken.unlink()
        if tally and tally.name in sealed:
            self._tally_file.unlink()
            tally = None
        for file in sealed.values():
            with contextlib.suppress(FileNotFoundError):
                self._waiting[file.name] = Waiting(int(file.name.split(".")[1]), _blocks(file.stat().st_size))
        self._tally = tally
        for taken in self._directory.glob("*.taken"):
            self._digest(taken, notice)

    def _read_tally(self) -> Tally | None:
        file = self._tally_file
        try:
            return envelope.unseal(_TALLY, file.read_bytes(), Tally, str(file))
        except FileNotFoundError:
            return None
        except errors.UnknownVersion:
            raise
        except errors.Damaged as error:
            logger.error("Counts of audit records are lost: %s", error)
            file.unlink()
            return None

    def _digest(self, taken: pathlib.Path, notice: Callable[[records.Record], None]) -> None:
        # Once this lock has been had, the last append is over.
        with disk.locked(str(taken), os.O_RDONLY, timeout=_LOCK_PATIENCE):
            pass
        # On a full disk this is tried again and again.
        found = _read(taken) if taken == self._noticed else _noticing(_read(taken), notice)
        packed, self._noticed = list(segments.pack(self.source, taken.stem, found)), taken
        if not packed:
            taken.unlink()
        elif self._fits(_wrap(packed)):
            self._keep(taken.stem, packed, spent=taken)
        else:
            tally = (self._tally or Tally(os.urandom(8).hex())).plus(taken.stem, _read(taken))
            disk.replace_file(str(self._tally_file), envelope.seal(_TALLY, tally))
            taken.unlink()
            self._tally = tally

    def _seal_tally(self, tally: Tally) -> None:
        packed = list(segments.pack(self.source, tally.name, tally.summaries(self.source)))
        if self._fits(_wrap(packed)):
            self._keep(tally.name, packed, spent=self._tally_file)
            self._tally = None

    def _keep(self, name: str, packed: list[segments.Packed], *, spent: pathlib.Path) -> None:
        first, data = min(each.first for each in packed), _wrap(packed)
        file = self._directory / f"{name}.{first}.sealed"
        disk.replace_file(str(file), data)
        spent.unlink()
        self._waiting[file.name] = Waiting(first, _blocks(len(data)))

    def _fits(self, data: bytes) -> bool:
        # One block is left for the tally.
        return not self._waiting or self.waiting_bytes + _blocks(len(data)) + _BLOCK <= self._room


def _wrap(packed: list[segments.Packed]) -> bytes:
    return envelope.seal(_SEALED, _Sealed(packed))


def _read(file: pathlib.Path) -> Iterator[records.Record]:
    with file.open("rb") as lines:
        yield from records.parse(lines)


def _noticing(
    found: Iterable[records.Record], notice: Callable[[records.Record], None]
) -> Iterator[records.Record]:
    for record in found:
        if record.fields.verdict == "denied":
            notice(record)
        yield record


def _blocks(size: int) -> int:
    return -(-size // _BLOCK) * _BLOCK
