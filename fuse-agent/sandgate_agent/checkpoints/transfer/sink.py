"""Storing chunks and pages that the destination does not have yet."""

import contextlib
import os
import tempfile
from collections.abc import Iterable, Iterator
from typing import IO, cast

from sandgate_agent.checkpoints.transfer import ref_index
from sandgate_agent.drive.format import head, packs, pages
from sandgate_agent.drive.transfer import uploads
from sandgate_agent.system import disk, disk_space

# Six packs can be in memory at once. Small files come too slowly to gain from large ones.
_SMALL_PACK_BYTES, _MANY_BLOBS = 2 << 20, 256


class Spool:
    """Packs that wait on the node's disk, in a file that goes with the process."""

    def __init__(self, directory: str, limit: int) -> None:
        self._directory, self._limit = directory, limit
        self._file: IO[bytes] | None = None
        self._packs: list[tuple[bytes, int, int]] = []
        self._size = 0

    def add(self, pack: bytes, data: bytes) -> bool:
        """False if the pack does not fit."""
        if self._size + len(data) > self._limit:
            return False
        try:
            if self._file is None:
                os.makedirs(self._directory, 0o700, exist_ok=True)
                self._file = tempfile.TemporaryFile(dir=self._directory, buffering=0)  # noqa: SIM115
            if self._size + len(data) > disk_space.cache_limit(
                disk_space.measure(self._directory), taken=self._size
            ):
                return False
            disk.write_at(self._file.fileno(), data, self._size)
        except OSError:
            return False
        self._packs.append((pack, self._size, len(data)))
        self._size += len(data)
        return True

    def drain(self) -> Iterator[tuple[bytes, bytes]]:
        while self._file is not None and self._packs:
            pack, position, length = self._packs[-1]
            yield pack, os.pread(self._file.fileno(), length, position)
            self._packs.pop()
        self.close()

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
        self._file, self._packs, self._size = None, [], 0


class _Packer:
    """Ends a pack early if its blobs are small."""

    def __init__(self, packer: packs.Packer) -> None:
        self._packer, self._pack, self._blobs = packer, b"", 0

    def add(self, content: bytes) -> bytes:
        ref = self._packer.add(content)
        pack, size = self._packer.position()
        self._pack, self._blobs = pack, self._blobs + 1 if pack == self._pack else 1
        if size >= _SMALL_PACK_BYTES and self._blobs >= _MANY_BLOBS:
            self.finish()
        return ref

    def finish(self) -> None:
        self._packer.finish()


class Sink:
    """Packs and uploads new blobs.

    A ref is good only after `flush`, and once an upload has failed, so does every `flush`.
    """

    def __init__(
        self, location: head.NamespaceLocation, *, suffix: bytes = b"", spool: Spool | None = None
    ) -> None:
        self._batch = uploads.Batch(
            uploads.UploadSlots(), lambda pack, data: location.store.put(location.pack_key(pack), data)
        )
        self._spool, self._deferring = spool, False
        self.chunks = ref_index.RefIndex()
        self._pages: dict[bytes, bytes] = {}
        known = cast("dict[bytes, bytes]", self.chunks)  # a packer only gets and sets
        self._chunk_packer = _Packer(packs.Packer(self._send, bool, known=known, suffix=suffix))
        self._page_packer = _Packer(packs.Packer(self._send, bool, known=self._pages, suffix=suffix))
        self.sent_bytes = 0

    def reuse(self, *, chunk_refs: Iterable[bytes], page_refs: Iterable[bytes]) -> None:
        """Use these refs instead of uploading equal blobs.

        They must stay reachable until the commit is stored.
        """
        self.chunks.extend(chunk_refs)
        self._pages.update((ref[: packs.DIGEST_BYTES], ref) for ref in page_refs)

    def add_chunk(self, data: bytes) -> bytes:
        return self._chunk_packer.add(data)

    def add_page(self, page: pages.Page) -> bytes:
        return self._page_packer.add(pages.encode(page))

    @contextlib.contextmanager
    def deferring(self) -> Iterator[None]:
        """Put packs in the spool instead of uploading them, for as long as it has space."""
        self._deferring = True
        try:
            yield
        finally:
            self._deferring = False

    def flush(self) -> None:
        self._chunk_packer.finish()
        self._page_packer.finish()
        for pack, data in self._spool.drain() if self._spool else ():
            self._batch.send(pack, data)
        self._batch.wait()

    def _send(self, pack: bytes, data: bytes) -> None:
        if not (self._deferring and self._spool and self._spool.add(pack, data)):
            self._batch.send(pack, data)
        self.sent_bytes += len(data)
