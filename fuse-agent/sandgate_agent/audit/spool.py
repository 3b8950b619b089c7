"""One Sandbox's records on the node. Every method blocks; one thread may seal while another ships.

    STEM.jsonl                  the open file: workers and the agent append to it
    STEM.d/NAME.taken           a batch: the open file after a rotation
    STEM.d/NAME.FIRST.sealed    that batch's segments, keys included, as they will be stored
    STEM.d/tally                overflow counts, in place of batches that did not fit

Each step makes its result durable before it removes its source, and nothing is shipped while its source
exists. So after a crash a record is in exactly one place, or in two, of which recovery knows which to delete.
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
from sandgate_agent.audit import overflow, records, segments
from sandgate_agent.store import envelope, errors
from sandgate_agent.system import disk

logger = logging.getLogger(__name__)

_SEALED_MAGIC, _OVERFLOW_MAGIC = b"SGAS", b"SGAT"
_BLOCK = 4096
_LOCK_SECONDS = 0.2


class _Waiting(NamedTuple):
    """A sealed file that waits to be shipped: the time of its first record, and its size on the disk."""

    first: int
    size: int


class _Sealed(msgspec.Struct, frozen=True):
    """The content of a sealed file."""

    segments: list[segments.Packed]


def now() -> int:
    return time.time_ns() // 1000


def open_limit(limit: int) -> int:
    """The open file's share of the limit. The batch that is being sealed has as much again."""
    return min(limit // 4, 16 << 20)


def file_of(root: pathlib.Path, source: audit.Source) -> pathlib.Path:
    # The name holds the whole Source, so there is no second file that a crash could lose.
    return root / f"{source.namespace}_{source.sandbox}_{source.uid}_{source.owner_digest}.jsonl"


def sources(root: pathlib.Path) -> set[audit.Source]:
    stems = (
        name.rpartition(".")[0].split("_") for name in os.listdir(root) if name.endswith((".jsonl", ".d"))
    )
    return {audit.Source(*parts) for parts in stems if len(parts) == 4}


class Spool:
    """The queue on disk between one Sandbox's recorders and the store."""

    def __init__(self, root: pathlib.Path, source: audit.Source, *, limit: int) -> None:
        self.source = source
        self._open_file = file_of(root, source)
        self._directory = self._open_file.with_suffix(".d")
        self._overflow_file = self._directory / "tally"
        self._sealed_limit = limit - 2 * open_limit(limit)
        self._waiting: dict[str, _Waiting] = {}
        self._overflow: overflow.Counts | None = None
        self._sealed_through = 0
        self._recovered = False
        self._denials_reported_for: pathlib.Path | None = None

    @property
    def shipped_through(self) -> int:
        """Every record with an earlier time is in the store."""
        # Read these in the order in which records move, so that a record that moves meanwhile is still seen.
        sealed, counts, waiting = self._sealed_through, self._overflow, list(self._waiting.values())
        return min([sealed, *([counts.first] if counts else []), *(each.first for each in waiting)])

    @property
    def waiting_bytes(self) -> int:
        return sum(each.size for each in list(self._waiting.values()))

    @property
    def has_overflow(self) -> bool:
        return self._overflow is not None

    def seal(self, on_denial: Callable[[records.Record], None]) -> None:
        """Make all that has been appended ready to ship. `on_denial` is called with each denial."""
        recovered, self._recovered = self._recovered, False
        if not recovered:
            self._recover(on_denial)
        if self._overflow:
            self._seal_overflow(self._overflow)
        started = now()
        if self._open_file.exists():
            disk.make_directories(str(self._directory))
            taken = self._directory / f"{os.urandom(8).hex()}.taken"
            self._open_file.rename(taken)
            self._seal_batch(taken, on_denial)
        elif not self._waiting and not self._overflow:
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
            batch = envelope.unseal(_SEALED_MAGIC, file.read_bytes(), _Sealed, str(file)).segments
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

    def _recover(self, on_denial: Callable[[records.Record], None]) -> None:
        for unfinished in self._directory.glob("*.new"):
            unfinished.unlink()
        counts = self._read_overflow()
        sealed = {file.name.partition(".")[0]: file for file in self._directory.glob("*.sealed")}
        for taken in self._directory.glob("*.taken"):
            if taken.stem in sealed or (counts and taken.stem == counts.batch):
                taken.unlink()
        if counts and counts.name in sealed:
            self._overflow_file.unlink()
            counts = None
        for file in sealed.values():
            with contextlib.suppress(FileNotFoundError):
                self._waiting[file.name] = _Waiting(
                    int(file.name.split(".")[1]), _disk_bytes(file.stat().st_size)
                )
        self._overflow = counts
        for taken in self._directory.glob("*.taken"):
            self._seal_batch(taken, on_denial)

    def _read_overflow(self) -> overflow.Counts | None:
        file = self._overflow_file
        try:
            return envelope.unseal(_OVERFLOW_MAGIC, file.read_bytes(), overflow.Counts, str(file))
        except FileNotFoundError:
            return None
        except errors.UnknownVersion:
            raise
        except errors.Damaged as error:
            logger.error("Counts of audit records are lost: %s", error)
            file.unlink()
            return None

    def _seal_batch(self, taken: pathlib.Path, on_denial: Callable[[records.Record], None]) -> None:
        # Appenders write under a shared lock, so getting this one means that the last append is over.
        with disk.locked(str(taken), os.O_RDONLY, timeout=_LOCK_SECONDS):
            pass
        # On a full disk the same batch is tried repeatedly, but its denials must be reported only once.
        found = (
            _read(taken)
            if taken == self._denials_reported_for
            else _reporting_denials(_read(taken), on_denial)
        )
        packed, self._denials_reported_for = list(segments.pack(self.source, taken.stem, found)), taken
        if not packed:
            taken.unlink()
        elif self._fits(_encode_sealed(packed)):
            self._write_sealed(taken.stem, packed, replaces=taken)
        else:
            counts = (self._overflow or overflow.Counts(os.urandom(8).hex())).plus(taken.stem, _read(taken))
            disk.replace_file(str(self._overflow_file), envelope.seal(_OVERFLOW_MAGIC, counts))
            taken.unlink()
            self._overflow = counts

    def _seal_overflow(self, counts: overflow.Counts) -> None:
        packed = list(segments.pack(self.source, counts.name, counts.summaries(self.source)))
        if self._fits(_encode_sealed(packed)):
            self._write_sealed(counts.name, packed, replaces=self._overflow_file)
            self._overflow = None

    def _write_sealed(self, name: str, packed: list[segments.Packed], *, replaces: pathlib.Path) -> None:
        first, data = min(each.first for each in packed), _encode_sealed(packed)
        file = self._directory / f"{name}.{first}.sealed"
        disk.replace_file(str(file), data)
        replaces.unlink()
        self._waiting[file.name] = _Waiting(first, _disk_bytes(len(data)))

    def _fits(self, data: bytes) -> bool:
        # One block is left for the overflow counts.
        return not self._waiting or self.waiting_bytes + _disk_bytes(len(data)) + _BLOCK <= self._sealed_limit


def _encode_sealed(packed: list[segments.Packed]) -> bytes:
    return envelope.seal(_SEALED_MAGIC, _Sealed(packed))


def _read(file: pathlib.Path) -> Iterator[records.Record]:
    with file.open("rb") as lines:
        yield from records.parse(lines)


def _reporting_denials(
    found: Iterable[records.Record], on_denial: Callable[[records.Record], None]
) -> Iterator[records.Record]:
    for record in found:
        if record.fields.verdict == "denied":
            on_denial(record)
        yield record


def _disk_bytes(size: int) -> int:
    return -(-size // _BLOCK) * _BLOCK
