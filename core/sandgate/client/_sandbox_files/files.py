"""`box.files`."""

import builtins
import dataclasses
import errno
from typing import IO

from sandgate.client import _portal
from sandgate.client._files import arguments, paths
from sandgate.client._files.counts import Copied, Counts
from sandgate.client._files.entry import Entry, FileInfo
from sandgate.client._files.errors import FileError, as_builtin
from sandgate.client._sandbox_files.copying import Copy
from sandgate.client._sandbox_files.workspace import Workspace
from sandgate.client._text import Text, to_bytes
from sandgate.client.errors import InvalidArgument


class AsyncFiles:
    """A workspace's files, as its user and under its path rules. A relative path starts at its first writable
    mount.
    """

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace

    async def read(self, path: Text, *, offset: int = 0, limit: int | None = None) -> bytes:
        """A file's content, or at most `limit` bytes of it from `offset`. FIFOs and devices are refused."""
        arguments.check_range(offset, limit)
        with as_builtin():
            return await self._workspace.call(
                "read", _place(path).path, str(offset), "" if limit is None else str(limit)
            )

    async def read_text(self, path: Text, *, encoding: str = "utf-8", errors: str = "strict") -> str:
        """Line endings stay as they are."""
        return (await self.read(path)).decode(encoding, errors)

    async def write(self, path: Text, data: str | bytes | IO[bytes], *, mode: int | None = None) -> None:
        """Replace a file once the new one is whole, and make its parents. It keeps its mode by default."""
        arguments.check_mode(mode)
        if data is None:
            raise InvalidArgument("the data is None; give bytes, a str or an open file")
        place = _place(path)
        with as_builtin():
            if place.slashed:
                raise FileError("Is a directory", errno.EISDIR, place.path)
            await self._workspace.write(place.path, data, mode=mode)

    async def list(self, path: Text = ".", *, recursive: bool = False) -> builtins.list[FileInfo]:
        """What is in a directory, in the order of the names, with each directory before its content.

        Denied names are left out.
        """
        with as_builtin():
            return [
                _info(each) for each in await self._workspace.list(_place(path).path, recursive=recursive)
            ]

    async def stat(self, path: Text, *, follow_symlinks: bool = False) -> FileInfo:
        """Describe a name. Its mtime is in whole seconds."""
        with as_builtin():
            return _info(await self._workspace.stat(_place(path).path, follow=follow_symlinks))

    async def mkdir(self, path: Text) -> None:
        """Make a directory and its parents. It may exist."""
        with as_builtin():
            await self._workspace.call("mkdir", _place(path).path)

    async def move(self, source: Text, target: Text, *, overwrite: bool = False) -> None:
        """Rename to exactly `target`, and make its parents. Only a file can be overwritten."""
        old, new = _place(source).path, _place(target).path
        with as_builtin():
            try:
                await self._workspace.call(
                    "move", new, paths.parent(new), old, "overwrite" if overwrite else ""
                )
            except FileError as error:
                error.path = old if error.number == errno.ENOENT else new
                raise

    async def remove(self, path: Text, *, recursive: bool = False, missing_ok: bool = False) -> None:
        """Remove a file, a symlink or an empty directory, or with `recursive` a tree."""
        place = _place(path)
        if place.contents:
            raise InvalidArgument(
                f"{paths.shown(to_bytes(path, 'the path'))} cannot be removed; name what is in it"
            )
        flags = "recursive" if recursive else "", "slashed" if place.slashed else ""
        with as_builtin():
            try:
                await self._workspace.call("remove", place.path, *flags)
            except FileError as error:
                if not (missing_ok and error.number == errno.ENOENT):
                    raise

    async def upload(self, source: Text, target: Text) -> Copied:
        """Copy a local file, or what is in a local directory, to `target`."""
        return await self._copy(source, target, upward=True)

    async def download(self, source: Text, target: Text) -> Copied:
        """Copy a file, or what is in a directory, to the local `target`. Nothing is written outside that."""
        return await self._copy(target, source, upward=False)

    async def _copy(self, near: Text, far: Text, *, upward: bool) -> Copied:
        place, counts = _place(far), Counts()

        def copy(portal: _portal.Portal) -> None:
            Copy(self._workspace, portal, [near], [place], upward=upward, exactly=None).run(counts)

        with as_builtin():
            await _portal.blocking(copy)
            return counts.outcome()


def _place(path: Text) -> paths.Place:
    return paths.in_sandbox(to_bytes(path, "the path"))


def _info(found: Entry) -> FileInfo:
    return dataclasses.replace(found, path=found.path.removeprefix(b"./")).info()
