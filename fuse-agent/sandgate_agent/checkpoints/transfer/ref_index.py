"""Many refs in little memory: their own 56 bytes each, where a dictionary takes 200."""

from collections.abc import Iterable, Iterator

from sandgate_agent.drive.format import packs

REF_BYTES = 56


class RefList:
    """Refs, in the order in which they were added."""

    def __init__(self) -> None:
        self._joined = bytearray()

    def append(self, ref: bytes) -> None:
        self._joined += ref

    def __iter__(self) -> Iterator[bytes]:
        joined = bytes(self._joined)
        return (joined[start : start + REF_BYTES] for start in range(0, len(joined), REF_BYTES))


class RefIndex:
    """Refs by their hash. Of two with one hash, the first counts."""

    def __init__(self) -> None:
        self._buckets = [b""] * 4096  # by the first 12 bits
        self._waiting: list[Iterable[bytes]] = []

    def extend(self, refs: Iterable[bytes]) -> None:
        """They are read at the next look-up, and a checkpoint in which nothing changed makes none."""
        self._waiting.append(refs)

    def get(self, digest: bytes) -> bytes | None:
        while self._waiting:
            for ref in self._waiting.pop(0):
                self[ref] = ref
        bucket = self._buckets[digest[0] << 4 | digest[1] >> 4]
        at = bucket.find(digest)
        while at > 0 and at % REF_BYTES:
            at = bucket.find(digest, at + 1)
        return bucket[at : at + REF_BYTES] if at >= 0 else None

    def __getitem__(self, digest: bytes) -> bytes:
        if (ref := self.get(digest)) is None:
            raise KeyError(digest)
        return ref

    def __setitem__(self, digest: bytes, ref: bytes) -> None:
        self._buckets[digest[0] << 4 | digest[1] >> 4] += ref

    def has(self, ref: bytes) -> bool:
        """Whether it has a ref with the hash of this one."""
        return self.get(ref[: packs.DIGEST_BYTES]) is not None
