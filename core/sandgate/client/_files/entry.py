"""What is known about one name."""

import base64
import dataclasses
from typing import Literal

from sandgate.client._text import Json, to_str
from sandgate.client.errors import Error

FILE, DIRECTORY, SYMLINK = "file", "directory", "symlink"
Type = Literal["file", "directory", "symlink", "other"]
_TYPES: dict[str, Type] = {FILE: "file", DIRECTORY: "directory", SYMLINK: "symlink"}


@dataclasses.dataclass(frozen=True, kw_only=True)
class FileInfo:
    """A name in a Sandbox or a Drive. Bytes that are not UTF-8 are surrogate escapes, as `os` has them."""

    path: str
    type: Type
    size: int
    # The permission bits.
    mode: int
    # Seconds since 1970.
    mtime: float
    uid: int
    gid: int
    # Of a symlink.
    target: str | None

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def is_directory(self) -> bool:
        return self.type == DIRECTORY


@dataclasses.dataclass(frozen=True)
class Entry:
    path: bytes
    type: str
    size: int
    mode: int
    mtime_ns: int
    target: bytes = b""
    uid: int = 0
    gid: int = 0
    # These two are the file API's.
    etag: str = ""
    document: Json = dataclasses.field(default_factory=dict)

    def info(self) -> FileInfo:
        return FileInfo(
            path=to_str(self.path),
            type=_TYPES.get(self.type, "other"),
            size=self.size,
            mode=self.mode,
            mtime=self.mtime_ns / 1e9,
            uid=self.uid,
            gid=self.gid,
            target=to_str(self.target) if self.type == SYMLINK else None,
        )

    @property
    def is_directory(self) -> bool:
        return self.type == DIRECTORY


def parse(document: Json) -> Entry:
    try:
        return Entry(
            path=name_in(document, "path"),
            type=str(document["type"]),
            size=max(0, int(document["size"])),
            mode=int(document["mode"], 8) & 0o7777,
            mtime_ns=int(document["mtimeNs"]),
            etag=str(document.get("etag", "")),
            target=name_in(document, "target") if document["type"] == SYMLINK else b"",
            uid=int(document.get("uid", 0)),
            gid=int(document.get("gid", 0)),
            document=document,
        )
    except (KeyError, OverflowError, TypeError, ValueError) as error:
        raise malformed() from error


def name_in(document: Json, key: str) -> bytes:
    try:
        exact = document.get(f"{key}Base64")
        return base64.b64decode(exact) if exact else str(document[key]).encode()
    except (KeyError, TypeError, ValueError) as error:
        raise malformed() from error


def malformed() -> Error:
    return Error(
        "the file API's answer makes no sense; use the version of sandgate that the cluster runs",
        reason="BadAnswer",
    )
