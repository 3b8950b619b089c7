"""The extended attributes that a checkpoint keeps, and those by which overlayfs describes its layers."""

import errno
import os
from collections.abc import Mapping

OPAQUE = b"trusted.overlay.opaque"
CAPABILITY = b"security.capability"
ACLS = frozenset({b"system.posix_acl_access", b"system.posix_acl_default"})

_SYSTEM = ACLS | {CAPABILITY}


def _overlays(*words: bytes) -> frozenset[bytes]:
    return frozenset(space + word for space in (b"trusted.overlay.", b"user.overlay.") for word in words)


# Without the mount option `userxattr`, anyone can set the `user.` forms. So these may only ever mean
# "look through the merged directory", which is right in either case.
NOT_MERGED_IN_PLACE = _overlays(b"opaque", b"redirect")
CONTENT_ELSEWHERE = _overlays(b"metacopy")


def is_kept(name: bytes) -> bool:
    return name in _SYSTEM or (name.startswith(b"user.") and not name.startswith(b"user.overlay."))


def names(file: int | bytes) -> list[bytes]:
    try:
        return [os.fsencode(name) for name in os.listxattr(file)]
    except OSError as error:
        if error.errno != errno.ENOTSUP:
            raise
        return []


def read(file: int | bytes, present: list[bytes]) -> dict[bytes, bytes]:
    return {name: os.getxattr(file, name) for name in sorted(present) if is_kept(name)}


def write(file: int | bytes, wanted: Mapping[bytes, bytes]) -> None:
    # A directory of the image has its own, and a new file inherits an ACL.
    for name in names(file):
        if is_kept(name) and name not in wanted:
            os.removexattr(file, name)
    for name, value in wanted.items():
        if is_kept(name):
            os.setxattr(file, name, value)
