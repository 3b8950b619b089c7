"""The `file://` store: one file for each object, written aside, flushed and renamed into place."""

import contextlib
import itertools
import os
from collections.abc import Callable, Iterator, Sequence

import blake3

from sandgate_agent.store import errors, stores
from sandgate_agent.system import disk, disk_space

_LOCK_TIMEOUT = 10.0
_LARGE = 1 << 20


class FileStore:
    """A `Store` in a directory. An object's version is the hash of its content."""

    def __init__(self, root: str) -> None:
        self._root = root.rstrip("/") or "/"
        self._root_seen = False

    def get(self, key: str) -> stores.Stored | None:
        with self._accessing(key) as path:
            data = _read(path, 0, -1)
        return None if data is None else stores.Stored(data, _version(data))

    def get_range(self, key: str, offset: int, length: int) -> bytes | None:
        with self._accessing(key) as path:
            return _read(path, offset, length)

    def put(self, key: str, data: bytes) -> None:
        self._write(key, data, None)

    def create(self, key: str, data: bytes) -> bool:
        return self._write(key, data, lambda old: old is None)

    def swap(self, key: str, data: bytes, *, expected: str) -> bool:
        return self._write(key, data, lambda old: old is not None and _version(old) == expected)

    def list(self, prefix: str) -> stores.Listing:
        found = []
        with self._accessing(prefix.removesuffix("/")) as top:
            for folder, _, files in os.walk(top, onerror=_raise_unless_missing):
                for path in (os.path.join(folder, name) for name in files if not name.startswith(".")):
                    with contextlib.suppress(FileNotFoundError):
                        info = os.stat(path)
                        key = os.path.relpath(path, self._root)
                        found.append(stores.Listed(key, info.st_size, info.st_mtime_ns))
        return sorted(found)

    def delete(self, key: str) -> None:
        with self._accessing(key) as path, contextlib.suppress(FileNotFoundError):
            os.unlink(path)
            disk.sync(os.path.dirname(path))

    def list_page(self, prefix: str, *, after: str, limit: int) -> stores.Listing:
        with self._accessing(prefix.removesuffix("/")):
            return [*itertools.islice(self._walk(prefix, after), limit)]

    def delete_many(self, keys: Sequence[str]) -> None:
        folders = {}
        for key in keys:
            with self._accessing(key) as path, contextlib.suppress(FileNotFoundError):
                os.unlink(path)
                folders[os.path.dirname(path)] = key
        for folder, key in folders.items():
            with self._accessing(key):
                disk.sync(folder)

    def _walk(self, prefix: str, after: str) -> Iterator[stores.Listed]:
        """In the order of keys, without entering the folders that lie wholly before `after`."""
        try:
            with os.scandir(os.path.join(self._root, prefix)) as entries:
                keys = [prefix + each.name + "/" * each.is_dir() for each in entries if each.name[0] != "."]
        except FileNotFoundError:
            return
        for key in sorted(keys):
            if key.endswith("/"):
                if key > after or after.startswith(key):
                    yield from self._walk(key, after)
            elif key > after:
                with contextlib.suppress(FileNotFoundError):
                    info = os.stat(os.path.join(self._root, key))
                    yield stores.Listed(key, info.st_size, info.st_mtime_ns)

    def _write(self, key: str, data: bytes, condition: Callable[[bytes | None], bool] | None) -> bool:
        with self._accessing(key) as path:
            folder = os.path.dirname(path)
            disk.make_directories(folder)
            if len(data) >= _LARGE:
                # Keep the last free bytes for small writes, because deleting data needs some.
                found = disk_space.measure(folder)
                if found.free - len(data) < found.emergency_bytes // 2:
                    raise self._full_error()
            temporary = os.path.join(folder, f".{os.urandom(8).hex()}")
            try:
                disk.write_file(temporary, data, durable=True)
                if condition is None:
                    os.rename(temporary, path)
                else:
                    # Nothing slow happens under the lock: a writer frozen here would hold up its successor.
                    with disk.locked(folder, os.O_RDONLY, timeout=_LOCK_TIMEOUT):
                        if not condition(_read(path, 0, -1)):
                            return False
                        os.rename(temporary, path)
            finally:
                disk.remove(temporary)
            disk.sync(folder)
            return True

    @contextlib.contextmanager
    def _accessing(self, key: str) -> Iterator[str]:
        stores.check_key(key)
        try:
            # A directory that has gone is an outage. Treating it as empty would look like lost data.
            seen_before = self._root_seen
            if os.path.isdir(self._root):
                self._root_seen = True
            elif seen_before:
                raise errors.StoreUnavailable(f"the store's directory {self._root} has gone")
            yield os.path.join(self._root, key)
        except OSError as error:
            if disk.is_full(error):
                raise self._full_error() from error
            raise errors.StoreUnavailable(f"the store failed on {key}: {error}") from error

    def _full_error(self) -> errors.StoreFull:
        return errors.StoreFull(f"the disk of the store in {self._root} is full; free some space on it")


def _read(path: str, offset: int, length: int) -> bytes | None:
    try:
        with open(path, "rb") as file:
            file.seek(offset)
            return file.read(length)
    except FileNotFoundError:
        return None


def _version(data: bytes) -> str:
    return blake3.blake3(data).hexdigest()


def _raise_unless_missing(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError):
        raise error
