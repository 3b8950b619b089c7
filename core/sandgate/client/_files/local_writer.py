"""Writing beneath a local directory, and nowhere else.

Each step down is opened from the one above and never through a symlink. A file is written under another
name and renamed, so neither a symlink nor a hard link at its place is written through.
"""

import contextlib
import errno
import hashlib
import os
import stat
import time
from collections.abc import Iterable, Iterator
from typing import BinaryIO

from sandgate.client._files import entry, paths
from sandgate.client._files.entry import Entry
from sandgate.client._files.errors import Changed, FileError, Unwritable

# No setuid, setgid or sticky bit.
_PERMISSIONS = 0o777
_FATAL = errno.ENOSPC, errno.EDQUOT, errno.EROFS


class LocalWriter:
    """Its paths are relative, and have passed `paths.beneath`."""

    def __init__(self, root: bytes) -> None:
        """`root` is made if it is missing."""
        self._root = root
        try:
            os.makedirs(root, exist_ok=True)
            self._descriptor = os.open(root, os.O_RDONLY | os.O_DIRECTORY)
        except OSError as error:
            said = f"cannot write in {paths.shown(root)}: {error.strerror}"
            raise FileError(said, error.errno or errno.EIO, root) from error

    def close(self) -> None:
        os.close(self._descriptor)

    def has(self, path: bytes, found: Entry) -> bool:
        with self._at(path) as (directory, name):
            if (status := _status(directory, name)) is None:
                return False
            if stat.S_ISLNK(status.st_mode):
                return found.type == entry.SYMLINK and os.readlink(name, dir_fd=directory) == found.target
        wanted = entry.FILE, stat.S_IFREG | found.mode & _PERMISSIONS, found.size, found.mtime_ns
        return wanted == (found.type, status.st_mode, status.st_size, status.st_mtime_ns)

    def begin_directory(self, path: bytes) -> None:
        with self._at(path) as (directory, name):
            with contextlib.suppress(FileExistsError):
                os.mkdir(name, 0o700, dir_fd=directory)
            with _opened(directory, name) as made:
                # An earlier run may have left it read-only.
                if (mode := stat.S_IMODE(os.fstat(made).st_mode)) & 0o700 != 0o700:
                    os.fchmod(made, mode | 0o700)

    def end_directory(self, path: bytes, found: Entry) -> None:
        with self._at(path) as (directory, name), _opened(directory, name) as made:
            _stamp(made, found)

    def symlink(self, path: bytes, found: Entry) -> None:
        with self._at(path) as (directory, name), _temporary(directory, name) as temporary:
            os.symlink(found.target, temporary, dir_fd=directory)
            os.utime(temporary, ns=(time.time_ns(), found.mtime_ns), dir_fd=directory, follow_symlinks=False)

    def small_file(self, path: bytes, found: Entry, data: bytes) -> None:
        self.file(path, found, [data])

    def file(self, path: bytes, found: Entry, pieces: Iterable[bytes]) -> None:
        with (
            self._at(path) as (directory, name),
            _temporary(directory, name) as temporary,
            _create(directory, temporary) as file,
        ):
            file.writelines(pieces)
            file.flush()
            _stamp(file.fileno(), found)

    @contextlib.contextmanager
    def big_file(self, path: bytes, found: Entry, *, version: str) -> Iterator[BinaryIO]:
        """Positioned after what an earlier run fetched of this version. After a failure it stays."""
        with self._at(path) as (directory, name):
            _check_replaceable(directory, name)
            prefix = _hidden(name) + b"-"
            partial = prefix + _digest(version.encode()) + b".part"
            for other in map(os.fsencode, os.listdir(directory)):
                if other.startswith(prefix) and not (other == partial and _is_ours(directory, other, found)):
                    os.unlink(other, dir_fd=directory)
            with _create(directory, partial, keep=True) as file:
                file.seek(0, os.SEEK_END)
                try:
                    yield file
                except Changed:
                    _remove(directory, partial)
                    raise
                file.flush()
                os.fsync(file.fileno())
                _stamp(file.fileno(), found)
            os.rename(partial, name, src_dir_fd=directory, dst_dir_fd=directory)

    @contextlib.contextmanager
    def _at(self, path: bytes) -> Iterator[tuple[int, bytes]]:
        *parents, name = path.split(b"/")
        try:
            with contextlib.ExitStack() as held:
                directory = self._descriptor
                for parent in parents:
                    directory = held.enter_context(_opened(directory, parent))
                yield directory, name
        except (OSError, OverflowError, ValueError) as error:
            number, why = getattr(error, "errno", None), getattr(error, "strerror", None) or error
            if number in (errno.ENOTDIR, errno.ELOOP):
                why = "a file or a symlink is in place of a directory; remove it"
            kind, whole = FileError if number in _FATAL else Unwritable, os.path.join(self._root, path)
            raise kind(f"cannot write {paths.shown(whole)}: {why}", number or errno.EINVAL, whole) from error


@contextlib.contextmanager
def _opened(directory: int, name: bytes) -> Iterator[int]:
    descriptor = os.open(name, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=directory)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def _temporary(directory: int, name: bytes) -> Iterator[bytes]:
    """Always the same for one name, so that a second run clears up after a killed one."""
    _check_replaceable(directory, name)
    temporary = _hidden(name) + b".new"
    _remove(directory, temporary)
    try:
        yield temporary
        os.rename(temporary, name, src_dir_fd=directory, dst_dir_fd=directory)
    except BaseException:
        _remove(directory, temporary)
        raise


def _create(directory: int, name: bytes, *, keep: bool = False) -> BinaryIO:
    flags = os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW | (0 if keep else os.O_EXCL)
    return open(os.open(name, flags, 0o600, dir_fd=directory), "wb")


def _check_replaceable(directory: int, name: bytes) -> None:
    status = _status(directory, name)
    if status and not (stat.S_ISREG(status.st_mode) or stat.S_ISLNK(status.st_mode)):
        kind = "a directory" if stat.S_ISDIR(status.st_mode) else "a device, a FIFO or a socket"
        raise OSError(errno.EEXIST, f"{kind} is there; choose another target")


def _is_ours(directory: int, name: bytes, found: Entry) -> bool:
    status = _status(directory, name)
    return (
        status is not None
        and stat.S_ISREG(status.st_mode)
        and (status.st_nlink, status.st_uid) == (1, os.geteuid())
        and bool(status.st_mode & stat.S_IWUSR)
        and status.st_size <= found.size
    )


def _stamp(descriptor: int, found: Entry) -> None:
    os.fchmod(descriptor, found.mode & _PERMISSIONS)
    os.utime(descriptor, ns=(time.time_ns(), found.mtime_ns))


def _status(directory: int, name: bytes) -> os.stat_result | None:
    try:
        return os.stat(name, dir_fd=directory, follow_symlinks=False)
    except FileNotFoundError:
        return None


def _remove(directory: int, name: bytes) -> None:
    with contextlib.suppress(FileNotFoundError):
        os.unlink(name, dir_fd=directory)


def _hidden(name: bytes) -> bytes:
    """The name itself may be too long to add to."""
    return b".sandgate-" + _digest(name)


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).hexdigest()[:16].encode()
