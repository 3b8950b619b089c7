"""What a collector knows so far, in SQLite: so its memory is bounded, and another process can go on.

Every step is one transaction. The file is never the only copy of anything, and may be deleted between steps.
"""

import contextlib
import enum
import itertools
import os
import sqlite3
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import msgspec

from sandgate_agent.drive.format import packs
from sandgate_agent.system import disk

VERSION = 1  # a file of any other is dropped
CACHE_KIB = 16 << 10

_SCHEMA = f"""
BEGIN;
CREATE TABLE state (json BLOB);
CREATE TABLE stored (pack BLOB, repacked INT, size INT, time INT, PRIMARY KEY (pack, repacked)) WITHOUT ROWID;
CREATE TABLE live (pack BLOB, start INT, length INT, digest BLOB, PRIMARY KEY (pack, start)) WITHOUT ROWID;
CREATE TABLE seen (place BLOB PRIMARY KEY) WITHOUT ROWID;
CREATE TABLE waiting (place BLOB PRIMARY KEY) WITHOUT ROWID;
CREATE TRIGGER first_seen AFTER INSERT ON seen BEGIN INSERT INTO waiting VALUES (new.place); END;
PRAGMA user_version = {VERSION};
COMMIT;
"""


class Stage(enum.Enum):
    LISTING = "listing"
    GATHERING = "gathering"
    MARKING = "marking"
    SWEEPING = "sweeping"
    FINISHED = "finished"


class State(msgspec.Struct, kw_only=True):
    """Where a collection stands."""

    stage: Stage = Stage.LISTING
    listed_to: str = ""  # a key
    token: str | None = None  # of its round, once that has ended
    now: int = 0  # the store's time when the round began
    by_blob: bool = False  # each live blob is noted, as repacking needs, and not only its pack
    held: list[bytes] = []  # root pages in holds that are yet to be marked
    marking_held: bool = False
    tickets: list[bytes] = []
    expired_keys: list[str] = []
    may_have_kept: bool = False  # work that was under way may have kept garbage
    swept_to: bytes = b""  # a pack's ID
    packs: int = 0  # deleted so far
    bytes: int = 0  # freed so far


class StoredObject(NamedTuple):
    """A pack, or its repacked successor, as it was listed."""

    pack: bytes
    repacked: bool
    size: int
    modified_ns: int


class Usage(NamedTuple):
    """A pack's one or two objects, the original first, and what is live in it."""

    objects: list[StoredObject]
    blobs: int
    blob_bytes: int


class Progress:
    """For one thread. With no path it is kept in memory. Methods raise `sqlite3.Error` and `OSError`."""

    def __init__(self, path: str | None) -> None:
        if path:
            os.makedirs(os.path.dirname(path), 0o700, exist_ok=True)
        self._db = sqlite3.connect(path or ":memory:")
        try:
            # The agent has no writable temporary directory. A power cut may lose the last steps, but no part
            # of one.
            self._db.executescript(
                f"PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;"
                f"PRAGMA temp_store = MEMORY; PRAGMA cache_size = -{CACHE_KIB};"
            )
            version = self._db.execute("PRAGMA user_version").fetchone()[0]
            if not version:
                self._db.executescript(_SCHEMA)
            elif version != VERSION:
                raise sqlite3.DatabaseError(f"it is of version {version}")
            saved = self._db.execute("SELECT json FROM state").fetchone()
        except BaseException:
            self._db.close()
            raise
        self.state = msgspec.json.decode(saved[0], type=State) if saved else State()

    def close(self) -> None:
        self._db.close()

    @contextlib.contextmanager
    def step(self) -> Iterator[None]:
        """Save all that changes within, and `state`, or nothing. After an error, close this."""
        with self._db:
            yield
            self._db.execute(
                "REPLACE INTO state (rowid, json) VALUES (1, ?)", [msgspec.json.encode(self.state)]
            )

    def start_again(self) -> None:
        with self.step():
            for table in "stored", "live", "seen", "waiting":
                self._db.execute(f"DELETE FROM {table}")
            self.state = State()

    def add_stored(self, objects: Iterable[StoredObject]) -> None:
        self._db.executemany("REPLACE INTO stored VALUES (?, ?, ?, ?)", objects)

    def add_live(self, addresses: Iterable[packs.BlobAddress]) -> None:
        if self.state.by_blob:
            found = {(each.pack, each.offset, each.length, each.digest) for each in addresses}
        else:
            found = {(each.pack, 0, 0, b"") for each in addresses}
        self._db.executemany("INSERT OR IGNORE INTO live VALUES (?, ?, ?, ?)", sorted(found))

    def add_pages(self, refs: Iterable[bytes]) -> None:
        """Those that are new wait to be read."""
        self._db.executemany("INSERT OR IGNORE INTO seen VALUES (?)", ([_place(ref)] for ref in refs))

    def take_pages(self, limit: int) -> list[bytes]:
        """Refs of pages that wait, with neighbours in a pack next to each other."""
        found = self._db.execute("SELECT place FROM waiting ORDER BY place LIMIT ?", [limit]).fetchall()
        if found:
            self._db.execute("DELETE FROM waiting WHERE place <= ?", found[-1])
        return [place[-packs.DIGEST_BYTES :] + place[: -packs.DIGEST_BYTES] for (place,) in found]

    def usage(self, *, after: bytes) -> Iterator[Usage]:
        """Of each listed pack, by ID."""
        query = "SELECT * FROM stored WHERE pack > ? ORDER BY pack, repacked"
        found = map(StoredObject._make, self._db.execute(query, [after]))
        for pack, objects in itertools.groupby(found, lambda each: each.pack):
            totals = self._db.execute("SELECT count(*), sum(length) FROM live WHERE pack = ?", [pack])
            blobs, blob_bytes = totals.fetchone()
            yield Usage(list(objects), blobs, blob_bytes or 0)

    def live_in(self, pack: bytes) -> list[packs.BlobAddress]:
        found = self._db.execute("SELECT digest, pack, start, length FROM live WHERE pack = ?", [pack])
        return list(map(packs.BlobAddress._make, found))


def remove(path: str) -> None:
    # The log goes last: without it, the file could be half way through a step.
    for suffix in "", "-wal", "-journal":
        disk.remove(path + suffix)


def _place(ref: bytes) -> bytes:
    """A ref with its hash moved to the end, so that it sorts by pack and offset."""
    return ref[packs.DIGEST_BYTES :] + ref[: packs.DIGEST_BYTES]
