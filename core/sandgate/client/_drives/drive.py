"""The handle of a Drive."""

import builtins
import dataclasses
import errno
import io
import math
import uuid
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from typing import IO, Any, TypeVar

from sandgate import changes as wire
from sandgate import names
from sandgate.changes import Prefer
from sandgate.client import _audit, _portal
from sandgate.client._audit import AuditRecord, Moment
from sandgate.client._changes import results, routes, sides
from sandgate.client._changes.results import Diff, FileChange, Merged
from sandgate.client._changes.routes import Globs
from sandgate.client._commands import inputs
from sandgate.client._drive_files import copying, operations
from sandgate.client._drive_files import watch as watching
from sandgate.client._drive_files.remote import Address, Remote
from sandgate.client._drive_files.watch import AsyncWatch
from sandgate.client._files import arguments, paths
from sandgate.client._files.counts import Copied, Counts
from sandgate.client._files.entry import FileInfo
from sandgate.client._files.errors import FileError, as_builtin
from sandgate.client._objects import conditions, namespace
from sandgate.client._objects.handle import AsyncHandle, AsyncSnapshot, Named, name_of
from sandgate.client._objects.kinds import DRIVE_SNAPSHOTS, DRIVES
from sandgate.client._objects.resource import Refused, Resource
from sandgate.client._tasks import opening
from sandgate.client._text import Json, Text, to_bytes
from sandgate.client.errors import ApiError, InvalidArgument, NotReady
from sandgate.reasons import Reason

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Verification:
    files: int
    bytes: int
    # The damage that was found, or its beginning.
    faults: tuple[str, ...]


class AsyncDrive(AsyncHandle):
    """A Drive. Its file methods use the file API: no path rule applies, and no symlink is followed."""

    def __init__(self, resource: Resource, labels: str | None = None) -> None:
        super().__init__(resource)
        self._address = Address(resource.namespace, resource.name, labels)

    def with_labels(self, labels: Mapping[str, str]) -> "AsyncDrive":
        """The same Drive, whose file methods get what a Sandbox of yours with these labels would."""
        return AsyncDrive(self._resource, namespace.selector(labels))

    async def read(self, path: Text, *, offset: int = 0, limit: int | None = None) -> bytes:
        """A file's content, or at most `limit` bytes of it from `offset`."""
        arguments.check_range(offset, limit)
        return await self._at(
            path, lambda remote, at: operations.read(remote, at.path, offset=offset, limit=limit)
        )

    async def read_text(self, path: Text, *, encoding: str = "utf-8", errors: str = "strict") -> str:
        """Line endings stay as they are."""
        return (await self.read(path)).decode(encoding, errors)

    async def write(self, path: Text, data: str | bytes | IO[bytes], *, mode: int | None = None) -> None:
        """Replace a file once the new one is whole, and make its parents. It keeps its mode by default."""
        arguments.check_mode(mode)
        source: Any = data if hasattr(data, "read") else io.BytesIO(inputs.as_bytes(data))

        def write(remote: Remote, at: paths.Place) -> None:
            if at.slashed:
                raise FileError(
                    f"{remote.shown(at.path)} names a directory; name a file", errno.EISDIR, at.path
                )
            copying.write(remote, source, at.path, Counts(), mode=mode)

        await self._at(path, write)

    async def list(self, path: Text = "/", *, recursive: bool = False) -> builtins.list[FileInfo]:
        """What is in a directory, in the order of the names, with each directory before its content."""
        return await self._at(
            path,
            lambda remote, at: [
                each.info() for page in remote.pages(at.path, recursive=recursive) for each in page
            ],
        )

    async def stat(self, path: Text) -> FileInfo:
        """Describe a name. A symlink is described, and not followed."""
        return await self._at(path, lambda remote, at: remote.get(at.path).info())

    async def mkdir(self, path: Text) -> None:
        """Make a directory and its parents. It may exist."""
        await self._at(path, lambda remote, at: remote.call("POST", "mkdir", at.path))

    async def move(self, source: Text, target: Text, *, overwrite: bool = False) -> None:
        """Rename to exactly `target`, and make its parents. Only a file can be overwritten."""
        to = _place(target).path
        await self._at(
            source, lambda remote, at: operations.move(remote, remote.get(at.path), to, overwrite=overwrite)
        )

    async def remove(self, path: Text, *, recursive: bool = False, missing_ok: bool = False) -> None:
        """Remove a file, a symlink or an empty directory, or with `recursive` a tree."""

        def remove(remote: Remote, at: paths.Place) -> None:
            if at.path == paths.ROOT:
                raise InvalidArgument("that is the Drive's root; name what is in it")
            if found := operations.removable(remote, at, recursive=recursive, missing_ok=missing_ok):
                operations.remove(remote, found, recursive=recursive)

        await self._at(path, remove)

    async def upload(self, source: Text, target: Text, *, skip_same: bool = False) -> Copied:
        """Copy a local file, or what is in a local directory, to `target`.

        With `skip_same`, files whose size, mtime and mode are there already are not sent.
        """
        return await self._copy(source, target, upward=True, skip_same=skip_same)

    async def download(self, source: Text, target: Text, *, skip_same: bool = False) -> Copied:
        """Copy a file, or what is in a directory, to the local `target`. Nothing is written outside that."""
        return await self._copy(target, source, upward=False, skip_same=skip_same)

    @opening
    async def watch(
        self, path: Text = "/", *, cursor: str | None = None, timeout: float | None = None
    ) -> AsyncWatch:
        """Changes beneath a directory as they are published, from now on, for `timeout` seconds."""
        at = _place(path).path
        lines = watching.events(self._address, at, cursor, math.inf if timeout is None else timeout)
        with as_builtin():
            try:
                return AsyncWatch(lines, await anext(lines, None), cursor)
            except ApiError as error:
                raise error if error.code == 404 else operations.as_file_error(error, at) from None

    async def set_permissions(self, permissions: Sequence[Mapping[str, Any]] | None) -> None:
        """Replace `spec.permissions`, and return once the store has them. They apply to new mounts.

        None lets any Sandbox in the namespace mount it, as an empty list does.
        """
        await self._resource.patch({"spec": {"permissions": [dict(each) for each in permissions or ()]}})
        await self._resource.wait(lambda item: conditions.condition(item, "Stored").get("status") == "True")

    async def snapshot(self, name: str | None = None) -> AsyncSnapshot:
        """Take a DriveSnapshot, even while it is written."""
        meta = {"name": name} if name else {"generateName": f"{self.name}-"}
        await self._resource.refresh()
        return AsyncSnapshot(
            await create(self._resource.namespace, DRIVE_SNAPSHOTS, meta, {"drive": self.name})
        )

    async def fork(self, name: str) -> "AsyncDrive":
        """A new Drive with this one's content, owner and permissions. No data is copied."""
        await self._resource.refresh()
        spec = {"source": {"drive": self.name}}
        return AsyncDrive(await create(self._resource.namespace, DRIVES, {"name": name}, spec))

    async def restore(self, snapshot: str | Named) -> str | None:
        """Roll back to a snapshot. Returns the name of the snapshot that keeps the state it replaced."""
        drive, wanted, token = self._resource, name_of(snapshot), str(uuid.uuid4())
        await drive.namespace.get(DRIVE_SNAPSHOTS, wanted)
        if writer := (await drive.refresh())["status"].get("writer"):
            raise NotReady(
                f"Sandbox {writer['sandbox']} is writing Drive {self.name}; "
                f"pause it first with `sandgate pause {writer['sandbox']}`, or fork the snapshot",
                reason=Reason.DRIVE_IN_USE.value,
            )
        await drive.patch({"spec": {"restore": {"snapshot": wanted, "token": token}}})
        try:
            item = await drive.wait(lambda item: item["status"].get("restored") == token)
        except Refused:
            # Left there, it would keep writers out.
            await drive.patch({"spec": {"restore": None}})
            raise
        kept: str | None = item["status"].get("beforeRestore")
        return kept

    async def changes(
        self, since: str | Named | None = None, *, only: Globs | None = None, exclude: Globs | None = None
    ) -> builtins.list[FileChange]:
        """How it differs from a snapshot or a Drive. By default, what merging into its source brings."""
        found, _ = await self._compare(since, routes.selection(only, exclude), contents=False)
        return [results.file_change(each) for each in found]

    async def diff(
        self, since: str | Named | None = None, *, only: Globs | None = None, exclude: Globs | None = None
    ) -> Diff:
        """As `changes`, with a patch and an id for `merge` to expect."""
        return results.diff(*await self._compare(since, routes.selection(only, exclude), contents=True))

    async def merge(
        self,
        source: str | Named,
        *,
        prefer: Prefer | None = None,
        only: Globs | None = None,
        exclude: Globs | None = None,
        paths: Iterable[Text] | None = None,
        expect: str | None = None,
        dry_run: bool = False,
    ) -> Merged:
        """Bring in what a draft or a fork has changed, in one commit. This Drive is snapshotted first.

        Raises MergeConflict if both have changed a path, unless `prefer` says which side wins.
        """
        chosen = routes.selection(only, exclude, paths)
        request = wire.MergeRequest(
            source=name_of(source),
            prefer=prefer,
            expect=expect,
            dry_run=dry_run,
            only=chosen.only,
            exclude=chosen.exclude,
            paths=chosen.paths,
        )
        return await routes.Routes(
            self._resource.namespace, DRIVES, self.name, {"labels": self._address.labels}
        ).merge(request)

    def audit(
        self,
        *,
        operation: str | Sequence[str] | None = None,
        since: Moment | None = None,
        until: Moment | None = None,
        tail: int | None = None,
        follow: bool = False,
    ) -> AsyncIterator[AuditRecord]:
        """The records of its diffs and merges, oldest first."""
        asked = _audit.query(
            follow=follow, denied=False, path=None, operation=operation, since=since, until=until, tail=tail
        )
        return _audit.records(self._resource.namespace, self.name, asked | {"uid": self.uid}, plural=DRIVES)

    async def verify(self) -> Verification:
        """Read all of it from the store, and check it against its hashes."""
        drive, token = self._resource, str(uuid.uuid4())
        await drive.patch({"metadata": {"annotations": {names.VERIFY_ANNOTATION: token}}})
        item = await drive.wait(lambda item: item["status"].get("verification", {}).get("token") == token)
        found = item["status"]["verification"]
        return Verification(found["files"], found["bytes"], tuple(found["faults"]))

    async def _compare(
        self, since: str | Named | None, chosen: wire.Selection, *, contents: bool
    ) -> tuple[builtins.list[wire.Change], wire.End]:
        old, new = (self, None) if since is None else (since, self)
        found, named = await sides.resolve(self._resource.namespace, old, new, self._address.labels)
        return await found.diff("diff", named, chosen, contents=contents)

    async def _copy(self, near: Text, far: Text, *, upward: bool, skip_same: bool) -> Copied:
        def copy(remote: Remote, at: paths.Place) -> Copied:
            counts = Counts()
            whole = copying.Copy(remote, [near], [at], upward=upward, exactly=None, resumable=False)
            whole.run(counts, skip_same=skip_same)
            return counts.outcome()

        return await self._at(far, copy)

    async def _at(self, path: Text, work: Callable[[Remote, paths.Place], T]) -> T:
        place = _place(path)

        def run(portal: _portal.Portal) -> T:
            remote = Remote(self._address, portal)
            with as_builtin(), operations.file_errors(remote, place.path):
                return work(remote, place)

        return await _portal.blocking(run)


async def create(where: namespace.Namespace, plural: str, meta: Json, spec: Json) -> Resource:
    made = Resource(where, plural, await where.create(plural, meta, spec))
    await made.settle()
    return made


def _place(path: Text) -> paths.Place:
    return paths.in_drive(to_bytes(path, "the path"))
