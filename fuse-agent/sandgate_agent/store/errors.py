"""How a store fails. Every error carries the errno for a system call and a sentence for a person."""

import errno as codes


class DriveError(Exception):
    """The base of every error from a store, a Drive or a checkpoint."""

    errno: int = codes.EIO


class StoreUnavailable(DriveError):
    """The store failed or missed its deadline. A write may or may not have been stored."""


class StoreFull(StoreUnavailable):
    """A `file://` store's disk is full."""

    errno = codes.ENOSPC


class Damaged(DriveError):
    """An object or a journal is missing or fails its checksum. Nothing was deleted."""


class UnknownVersion(Damaged):
    """A later release wrote the object."""

    def __init__(self, what: str, version: int) -> None:
        super().__init__(f"{what} has format version {version}, which this Sandgate cannot read; upgrade it")


class Misconfigured(DriveError):
    """A store URL, a namespace or a Drive's name cannot be used."""

    errno = codes.EINVAL
