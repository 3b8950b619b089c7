"""A workspace's files and a Drive's, behind the same few calls."""

import dataclasses
from typing import Protocol

from sandgate import AsyncDrive, AsyncFiles, FileInfo
from sandgate.client._drive_files.remote import Remote
from sandgate.client._files import paths
from sandgate.client._files.errors import as_builtin
from sandgate.client._sandbox_files.workspace import Workspace
from sandgate.client._text import to_bytes

PAGE = 100


@dataclasses.dataclass(frozen=True)
class Page:
    entries: list[FileInfo]
    # What to ask for to get the one after it.
    following: str | None
    total: int | None = None


class Tree(Protocol):
    async def page(self, path: str, cursor: str | None) -> Page: ...

    async def stat(self, path: str) -> FileInfo: ...

    async def read(self, path: str, offset: int, limit: int) -> bytes: ...


class WorkspaceTree:
    def __init__(self, workspace: Workspace) -> None:
        self.workspace, self.files = workspace, AsyncFiles(workspace)
        self._listed, self._names = "", list[bytes]()

    async def page(self, path: str, cursor: str | None) -> Page:
        """The first page reads the names afresh."""
        where, start = paths.in_sandbox(to_bytes(path, "the path")).path, int(cursor or 0)
        with as_builtin():
            if cursor is None or self._listed != path:
                self._listed, self._names = path, await self.workspace.names(where)
            found = await self.workspace.describe(where, self._names[start : start + PAGE])
        following = str(start + PAGE) if start + PAGE < len(self._names) else None
        return Page([each.info() for each in found], following, len(self._names))

    async def stat(self, path: str) -> FileInfo:
        return await self.files.stat(path, follow_symlinks=True)

    async def read(self, path: str, offset: int, limit: int) -> bytes:
        return await self.files.read(path, offset=offset, limit=limit)


class DriveTree:
    def __init__(self, drive: AsyncDrive) -> None:
        self.drive = drive

    async def page(self, path: str, cursor: str | None) -> Page:
        def fetch(remote: Remote, at: paths.Place) -> Page:
            found, following = remote.page(at.path, cursor, limit=PAGE)
            return Page([each.info() for each in found], following)

        return await self.drive._at(path, fetch)

    async def stat(self, path: str) -> FileInfo:
        return await self.drive.stat(path)

    async def read(self, path: str, offset: int, limit: int) -> bytes:
        return await self.drive.read(path, offset=offset, limit=limit)
