"""Copying local files and trees into a Sandbox. This blocks."""

import contextlib
import errno
import stat
import tarfile
from collections.abc import Iterator, Sequence

from sandgate import commands
from sandgate.client._files import local, paths
from sandgate.client._files.counts import Counts
from sandgate.client._files.errors import Changed, FileError, Unreadable
from sandgate.client._files.local import Item
from sandgate.client._files.plan import Pair
from sandgate.client._portal import Portal
from sandgate.client._sandbox_files.workspace import Workspace
from sandgate.client._text import to_str

# A batch goes whole with the request that starts its command, so a lost client leaves no half of a file.
_BATCH_BYTES = commands.MAX_INPUT_BYTES - 2 * tarfile.BLOCKSIZE
_LARGEST_IN_BATCH = _BATCH_BYTES // 2
_PIECE = 1 << 20
_FATAL = errno.ENOSPC, errno.EDQUOT, errno.EROFS
# Past this, it is the target as a whole that is closed.
_MOST_FAULTS = 20


class Upload:
    def __init__(self, workspace: Workspace, portal: Portal, counts: Counts) -> None:
        self._workspace, self._portal, self._counts = workspace, portal, counts

    def run(self, pairs: Sequence[Pair]) -> None:
        self._counts.total_size = sum(
            item.size for pair in pairs for item in local.walk(pair.source, pair.target, lambda _: None)
        )
        for pair in pairs:
            if pair.is_directory:
                self._tree(pair)
            else:
                self._alone(pair.source, pair.target)

    def _tree(self, pair: Pair) -> None:
        directories: list[Item] = []

        def files() -> Iterator[Item]:
            for item in local.walk(pair.source, pair.target, self._counts.fault):
                if item.is_special:
                    self._counts.left_out(paths.shown(item.source))
                elif stat.S_ISDIR(item.status.st_mode):
                    directories.extend([item] if item.target != pair.target or not pair.merges else [])
                elif item.size > _LARGEST_IN_BATCH:
                    self._alone(item.source, item.target)
                else:
                    yield item

        self._portal.call(self._workspace.call("mkdir", pair.target))
        self._batches(pair.target, files())
        # Last, since filling a directory changes its mtime, and its mode may not allow that.
        self._batches(pair.target, iter(directories))

    def _batches(self, root: bytes, items: Iterator[Item]) -> None:
        batch: list[tuple[Item, bytes]] = []
        size = 0
        for item in items:
            try:
                member = _member(item, paths.beneath(root, item.target) or b".")
            except (Changed, Unreadable) as error:
                self._counts.fault(error)
                continue
            if size + len(member) > _BATCH_BYTES:
                self._send(root, batch)
                batch, size = [], 0
            batch.append((item, member))
            size += len(member)
        if batch:
            self._send(root, batch)

    def _send(self, root: bytes, batch: Sequence[tuple[Item, bytes]]) -> None:
        data = b"".join([*(member for _, member in batch), bytes(2 * tarfile.BLOCKSIZE)])
        try:
            self._portal.call(self._workspace.call("unpack", batch[0][0].target, root, input=data))
        except FileError as error:
            if len(batch) == 1 or error.number in _FATAL:
                self._fault(error)
                return
            # tar stops at the first name that is refused. Halving finds it, and gets the others in.
            self._send(root, batch[: len(batch) // 2])
            self._send(root, batch[len(batch) // 2 :])
            return
        self._set_modes(root, [item for item, _ in batch])
        for item, _ in batch:
            if not stat.S_ISDIR(item.status.st_mode):
                self._counts.copied(item.size)

    def _set_modes(self, root: bytes, items: Sequence[Item]) -> None:
        """Unless it runs as root, busybox's tar applies the umask, and leaves a directory's mode alone."""
        names: dict[int, list[bytes]] = {}
        for item in reversed(items):
            mode = item.status.st_mode & 0o777
            unpacked = 0o755 if stat.S_ISDIR(item.status.st_mode) else mode & ~0o022
            if item.link is None and mode != unpacked:
                names.setdefault(mode, []).append(b"./%s\0" % (paths.beneath(root, item.target) or b""))
        for mode, listed in names.items():
            try:
                self._portal.call(self._workspace.call("chmod", root, f"{mode:o}", input=b"".join(listed)))
            except FileError as error:
                self._fault(error)

    def _alone(self, source: bytes, target: bytes) -> None:
        try:
            with contextlib.closing(local.Version(source)) as version:
                status = version.status
                data = version.read(0, _PIECE)[0] if status.st_size <= _PIECE else self._pieces(version)
                mode, mtime = status.st_mode & 0o777, max(0, int(status.st_mtime))
                self._portal.call(self._workspace.write(target, data, mode=mode, mtime=mtime))
        except (Changed, Unreadable) as error:
            self._counts.fault(error)
        except FileError as error:
            self._fault(error)
        else:
            self._counts.copied(status.st_size)

    def _pieces(self, version: local.Version) -> Iterator[bytes]:
        for offset in range(0, version.status.st_size, _PIECE):
            self._counts.partial = offset
            yield version.read(offset, _PIECE)[0]

    def _fault(self, error: FileError) -> None:
        said = f"cannot write {self._workspace.shown(error.path)}: {error}"
        named = FileError(said, error.number, error.path, error.denials)
        if error.number in _FATAL or self._counts.faults >= _MOST_FAULTS:
            raise named from error
        self._counts.fault(named)


def _member(item: Item, name: bytes) -> bytes:
    info, data = tarfile.TarInfo(to_str(name)), b""
    if item.link is not None:
        info.type, info.linkname = tarfile.SYMTYPE, to_str(item.link)
    elif stat.S_ISDIR(item.status.st_mode):
        info.type = tarfile.DIRTYPE
    else:
        data = local.content(item)
    info.size, info.mode, info.mtime = (
        len(data),
        item.status.st_mode & 0o777,
        max(0, int(item.status.st_mtime)),
    )
    return (
        info.tobuf(tarfile.GNU_FORMAT, "utf-8", "surrogateescape")
        + data
        + bytes(-len(data) % tarfile.BLOCKSIZE)
    )
