"""What the file API says about one name."""

import base64
import dataclasses

from sandgate_cli.cluster import Json
from sandgate_cli.failure import Failure

FILE, DIRECTORY, SYMLINK = "file", "directory", "symlink"


@dataclasses.dataclass(frozen=True)
class Entry:
    path: bytes
    type: str
    size: int
    mode: int
    mtime_ns: int
    etag: str
    target: bytes
    # As it came, for `-o`.
    document: Json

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


def malformed() -> Failure:
    return Failure("the file API's answer makes no sense; use the version of sandgate that the cluster runs")
