"""Audit records in the store: immutable segments, and a marker for each hour in which a Sandbox has any.

    audit/records/NAMESPACE/SANDBOX/UID_OWNER/DAY/HOUR/MINUTE/FIRST-LAST-DENIALS-ID
    audit/hours/NAMESPACE/DAY/HOUR/SANDBOX/UID_OWNER

A marker is written before its segments and deleted after them, so the markers lead to everything.
Keys carry the owner, the times and the number of denials, so a reader can skip segments unread.
"""

import datetime
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import zstandard

from sandgate import audit
from sandgate_agent.audit import records
from sandgate_agent.store import envelope, errors, stores

MINUTE = 60 * audit.SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
ROOT = "audit"
MARKER = envelope.stamp(b"SGAH")
# The marker of an hour with nothing left to merge. A listing tells it by its size.
MERGED_MARKER = MARKER + b"merged"
# How the ID of a merged segment begins.
MERGED = "merged-"
SEGMENT_BYTES = 512 << 10

_MAGIC = b"SGAU"
_MARKERS = f"{ROOT}/hours/"
_FOLDER_FORMATS = {DAY: "%Y-%m-%d/", HOUR: "%Y-%m-%d/%H/", MINUTE: "%Y-%m-%d/%H/%M/"}
_MARKER_KEY = re.compile(rf"{_MARKERS}([^/]+)/(\d{{4}}-\d\d-\d\d)/(\d\d)/([^/]+)/([^/_]+)_([^/_]+)")
_SEGMENT_NAME = re.compile(r".*/(\d+)-(\d+)-(\d+)-[^/]+")
# Beyond this many listings, it is cheaper to list the folder above once.
_MAX_LISTINGS = 3


class Hour(NamedTuple):
    """An hour in which a Sandbox has records. `key` is that of its marker."""

    start: int
    source: audit.Source

    @property
    def key(self) -> str:
        source = self.source
        when = f"{_MARKERS}{source.namespace}/{_folder(self.start, HOUR)}"
        return f"{when}{source.sandbox}/{source.uid}_{source.owner_digest}"

    def is_over(self, now: int) -> bool:
        return self.start + HOUR <= now

    def is_old(self, now: int) -> bool:
        """Whether it may be merged. By then it is over for every reader, even one whose clock is behind."""
        return self.is_over(now - HOUR)


class Segment(NamedTuple):
    """A stored segment, as far as its key describes it."""

    first: int
    last: int
    denials: int
    key: str
    source: audit.Source

    @property
    def name(self) -> str:
        return self.key.rpartition("/")[2]

    @property
    def is_merged(self) -> bool:
        return self.name.split("-", 3)[3].startswith(MERGED)


class Packed(NamedTuple):
    """A segment that is ready to be stored. The spool's sealed files hold these fields in this order."""

    first: int
    last: int
    key: str
    data: bytes


def pack(source: audit.Source, name: str, found: Iterable[records.Record]) -> Iterator[Packed]:
    """Compress records into segments.

    The same records and name give the same keys, so shipping them twice stores them once.
    """
    for number, batch in enumerate(_batches(found)):
        first, last = min(each.time for each in batch), max(each.time for each in batch)
        denials = sum(each.fields.count for each in batch if each.fields.verdict == "denied")
        key = key_of(source, first, last, denials, f"{name}-{number}")
        text = b"".join(each.line + b"\n" for each in batch)
        yield Packed(first, last, key, compress(text))


def key_of(source: audit.Source, first: int, last: int, denials: int, name: str) -> str:
    return f"{_records_prefix(source)}{_folder(first, MINUTE)}{first}-{last}-{denials}-{name}"


def compress(text: bytes) -> bytes:
    return envelope.stamp(_MAGIC) + zstandard.ZstdCompressor(write_checksum=True).compress(text)


def decompress(key: str, data: bytes) -> bytes:
    envelope.check_stamp(_MAGIC, data, key)
    try:
        return zstandard.ZstdDecompressor().decompress(data[envelope.STAMP_BYTES :])
    except (zstandard.ZstdError, MemoryError) as error:
        raise errors.Damaged(f"{key} is damaged: {error}") from error


def all_hours(store: stores.Store) -> list[Hour]:
    return list(_hours_of(store.list(_MARKERS)))


def unmerged_hours(store: stores.Store) -> list[Hour]:
    return list(_hours_of(each for each in store.list(_MARKERS) if each.size == len(MARKER)))


def hours(store: stores.Store, scope: audit.Scope, start: int, end: int) -> list[Hour]:
    folders = _folders(start, end, HOUR) or _folders(start, end, DAY) or [""]
    return [
        hour
        for folder in folders
        for hour in _hours_of(store.list(f"{_MARKERS}{scope.namespace}/{folder}"))
        if scope.covers(hour.source) and start < hour.start + HOUR and hour.start < end
    ]


def within(store: stores.Store, hour: Hour, start: int, end: int) -> list[Segment]:
    """The segments of this hour that overlap the span."""
    minutes = _folders(max(start, hour.start), min(end, hour.start + HOUR), MINUTE)
    listed = (
        _SEGMENT_NAME.fullmatch(each.key)
        for folder in minutes or [_folder(hour.start, HOUR)]
        for each in store.list(_records_prefix(hour.source) + folder)
    )
    found = (
        Segment(int(name[1]), int(name[2]), int(name[3]), name[0], hour.source) for name in listed if name
    )
    return [each for each in found if start <= each.last and each.first < end]


def within_despite_merging(store: stores.Store, hour: Hour, start: int, end: int) -> list[Segment]:
    """As `within`, by key, for an hour that may be being merged. Some may have gone since.

    A listing is not atomic: it can miss both a segment and the merged one that replaces it meanwhile. A
    second listing then has the merged one.
    """
    found = {*within(store, hour, start, end), *within(store, hour, start, end)}
    return sorted(found, key=lambda each: each.key)


def _batches(found: Iterable[records.Record]) -> Iterator[list[records.Record]]:
    batch: list[records.Record] = []
    size = 0
    for record in found:
        if batch and (size >= SEGMENT_BYTES or record.time // MINUTE != batch[0].time // MINUTE):
            yield batch
            batch, size = [], 0
        batch.append(record)
        size += len(record.line)
    if batch:
        yield batch


def _hours_of(markers: Iterable[stores.Listed]) -> Iterator[Hour]:
    for each in markers:
        if match := _MARKER_KEY.fullmatch(each.key):
            namespace, day, hour, sandbox, uid, owner = match.groups()
            start = audit.microseconds(datetime.datetime.fromisoformat(f"{day}T{hour}:00Z"))
            yield Hour(start, audit.Source(namespace, sandbox, uid, owner))


def _records_prefix(source: audit.Source) -> str:
    return f"{ROOT}/records/{source.namespace}/{source.sandbox}/{source.uid}_{source.owner_digest}/"


def _folder(time: int, unit: int) -> str:
    return audit.moment(time).strftime(_FOLDER_FORMATS[unit])


def _folders(start: int, end: int, unit: int) -> list[str]:
    """The folders that cover the span, or none if there would be too many to list."""
    times = range(start - start % unit, end, unit)
    return [_folder(time, unit) for time in times] if len(times) <= _MAX_LISTINGS else []
