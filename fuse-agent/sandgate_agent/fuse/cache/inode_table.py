"""The inodes that the kernel holds, packed so that a million take tens of megabytes.

The kernel keeps inodes until the node runs short of memory, and it cannot safely be made to drop them:
invalidating a name that is still right detaches what is mounted there. So every one is remembered.
Neighbouring numbers share a bucket, and only the buckets in recent use are Python objects.
"""

import collections
from collections.abc import Callable, Iterator

import msgspec

from sandgate_agent.fuse.transport.wire import Name

BUCKET_BITS = 5
OPEN_BUCKETS = 2048


class CachedInode(msgspec.Struct, array_like=True, gc=False):
    """How many references the kernel has to an inode, and the names that it knows it by."""

    lookups: int
    directory: bool
    name: Name | None = None  # for an inode with only one
    links: set[Name] | None = None  # not None once it has been seen with several

    def names(self) -> list[Name]:
        return [*(self.links or ()), *([self.name] if self.name else ())]


_Bucket = dict[int, CachedInode]
_pack = msgspec.msgpack.Encoder().encode
_unpack = msgspec.msgpack.Decoder(_Bucket).decode
# A packed bucket has one of these if the `name` of one of its inodes is None.
NAMELESS = tuple(_pack([directory, None])[1:] for directory in (False, True))


class InodeTable:
    """A mapping from inode numbers to `CachedInode`.

    A change to a value is kept only if it is made before another inode is asked for, since that may pack it.
    """

    def __init__(self, open_buckets: int = OPEN_BUCKETS) -> None:
        self._limit = open_buckets
        self._open: collections.OrderedDict[int, _Bucket] = collections.OrderedDict()
        self._packed: dict[int, bytes] = {}

    def get(self, ino: int) -> CachedInode | None:
        key = ino >> BUCKET_BITS
        return self._bucket(key).get(ino) if key in self._open or key in self._packed else None

    def __contains__(self, ino: int) -> bool:
        return self.get(ino) is not None

    def __setitem__(self, ino: int, cached: CachedInode) -> None:
        self._bucket(ino >> BUCKET_BITS)[ino] = cached

    def discard(self, ino: int) -> None:
        bucket = self._bucket(ino >> BUCKET_BITS)
        bucket.pop(ino, None)
        if not bucket:
            del self._open[ino >> BUCKET_BITS]

    def items(self) -> Iterator[tuple[int, CachedInode]]:
        """For reading only. The table must not be used otherwise until this is finished."""
        for bucket in self._open.values():
            yield from bucket.items()
        for packed in self._packed.values():
            yield from _unpack(packed).items()

    def __iter__(self) -> Iterator[int]:
        return (ino for ino, _ in self.items())

    def buckets(self, wanted: Callable[[int, bytes], bool]) -> Iterator[tuple[int, _Bucket]]:
        """For reading only, each with its first number. The table may be used and changed between them.

        `wanted` is given that number and the packed bucket, in which each name is as it is.
        """
        for key in sorted((*self._open, *self._packed)):
            packed = self._packed.get(key) or _pack(self._open.get(key, {}))
            yield key << BUCKET_BITS, _unpack(packed) if wanted(key << BUCKET_BITS, packed) else {}

    def packed(self) -> Iterator[tuple[int, bytes]]:
        """Every bucket, for `load`."""
        yield from self._packed.items()
        yield from ((key, _pack(bucket)) for key, bucket in self._open.items())

    def load(self, key: int, packed: bytes) -> None:
        self._open.pop(key, None)
        self._packed[key] = packed

    def _bucket(self, key: int) -> _Bucket:
        if key in self._open:
            self._open.move_to_end(key)
            return self._open[key]
        if len(self._open) >= self._limit:
            oldest, bucket = self._open.popitem(last=False)
            # The copy has the exact size; the encoder's own result is cut from a larger block.
            self._packed[oldest] = bytes(memoryview(_pack(bucket)))
        packed = self._packed.pop(key, None)
        bucket = self._open[key] = _unpack(packed) if packed else {}
        return bucket
