"""Text that came from someone else, or goes to Linux."""

import os
import pathlib
from typing import Any

from sandgate.client.errors import InvalidArgument

Json = dict[str, Any]
# A path or an argument. Bytes that are not UTF-8 are in a str as surrogate escapes, as `os` has them.
Text = str | bytes | os.PathLike[str]


def plain(text: str) -> str:
    """With nothing that a terminal would act on."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def to_bytes(value: Text, field: str) -> bytes:
    if isinstance(value, pathlib.PurePath):
        # The other end is Linux, whatever this one is.
        value = value.as_posix()
    try:
        found = os.fspath(value)
        return found if isinstance(found, bytes) else found.encode(errors="surrogateescape")
    except TypeError:
        raise InvalidArgument(f"{field} is of type {type(value).__name__}; give str or bytes") from None
    except UnicodeEncodeError:
        raise InvalidArgument(f"{field} holds half of a surrogate pair; remove it, or give bytes") from None


def to_str(value: bytes) -> str:
    return value.decode(errors="surrogateescape")
