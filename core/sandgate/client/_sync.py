"""The sync client. Generated from the async classes by `make generate`, so edit those."""

from __future__ import annotations

import builtins
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import IO, TYPE_CHECKING, Any, Self, Unpack

from sandgate import commands
from sandgate.changes import Prefer
from sandgate.client import _portal
from sandgate.client._audit import AuditRecord, Moment
from sandgate.client._changes.results import Diff, FileChange, Mark, Merged, Undone
from sandgate.client._changes.routes import Globs
from sandgate.client._client import AsyncClient
from sandgate.client._commands.handle import AsyncCommand
from sandgate.client._commands.inputs import Input
from sandgate.client._commands.request import Arguments
from sandgate.client._commands.results import MAX_OUTPUT, Output, Result
from sandgate.client._drive_files.watch import AsyncWatch, Change
from sandgate.client._drives.collection import AsyncDrives, DriveFields
from sandgate.client._drives.drive import AsyncDrive, Verification
from sandgate.client._files.counts import Copied
from sandgate.client._files.entry import FileInfo
from sandgate.client._objects.handle import AsyncHandle, AsyncSnapshot, Named
from sandgate.client._sandbox_files.files import AsyncFiles
from sandgate.client._sandboxes.access import Access, Mode
from sandgate.client._sandboxes.acls import Acls
from sandgate.client._sandboxes.collection import AsyncSandboxes
from sandgate.client._sandboxes.exec import Sizes
from sandgate.client._sandboxes.forward import AsyncForward
from sandgate.client._sandboxes.rules import Explanation
from sandgate.client._sandboxes.sandbox import AsyncSandbox
from sandgate.client._sandboxes.spec import SandboxFields
from sandgate.client._secrets import AsyncSecrets
from sandgate.client._text import Json, Text
from sandgate.secrets import Org
from sandgate.usage import Usage

if TYPE_CHECKING:
    from sandgate.explaining import View


class Handle:
    _inner: AsyncHandle

    def __init__(self, inner: AsyncHandle) -> None:
        self._inner = inner

    def __repr__(self) -> str:
        return repr(self._inner).replace("Async", "", 1)

    @property
    def name(self) -> str:
        return self._inner.name

    @property
    def namespace(self) -> str:
        return self._inner.namespace

    @property
    def uid(self) -> str:
        return self._inner.uid

    @property
    def state(self) -> str:
        """The reason of its Ready condition as last seen, such as `Ready` or `Paused`."""
        return self._inner.state

    @property
    def document(self) -> Json:
        """A copy of the whole object as last seen, with `metadata`, `spec` and `status`."""
        return self._inner.document

    def refresh(self) -> None:
        """Read the object again."""
        _portal.call(self._inner.refresh())

    def delete(self, *, wait: bool = True) -> None:
        """Delete it, and return once it is gone. One that is gone already is no error."""
        _portal.call(self._inner.delete(wait=wait))


class Snapshot(Handle):
    """A snapshot of a Sandbox or of a Drive."""

    _inner: AsyncSnapshot

    def __init__(self, inner: AsyncSnapshot) -> None:
        self._inner = inner

    @property
    def size(self) -> int:
        """The bytes of its files, most of which it shares with its source."""
        return self._inner.size


class Command:
    """A command in a Sandbox, running or ended."""

    _inner: AsyncCommand

    def __init__(self, inner: AsyncCommand) -> None:
        self._inner = inner

    def __repr__(self) -> str:
        return repr(self._inner).replace("Async", "", 1)

    @property
    def id(self) -> str:
        return self._inner.id

    @property
    def status(self) -> commands.Command:
        """As last seen: `args`, `user`, `started`, and once it has ended `ending` and `exit_code`."""
        return self._inner.status

    def refresh(self) -> None:
        """Read its status again."""
        _portal.call(self._inner.refresh())

    def output(self, *, follow: bool = True) -> Iterator[Output]:
        """Its output from the start, until it ends. Without `follow`, only what it has written so far."""
        return _portal.iterate(self._inner.output(follow=follow))

    def wait(self, timeout: float | None = None, *, check: bool = False) -> Result:
        """Wait for its end. After `timeout` seconds this raises Timeout, and the command goes on."""
        return _portal.call(self._inner.wait(timeout, check=check))

    def kill(self) -> None:
        """Kill it and every descendant, also after it has exited, and return once they are gone."""
        _portal.call(self._inner.kill())


class Files:
    """A workspace's files, as its user and under its path rules. A relative path starts at its first writable
    mount.
    """

    _inner: AsyncFiles

    def __init__(self, inner: AsyncFiles) -> None:
        self._inner = inner

    def read(self, path: Text, *, offset: int = 0, limit: int | None = None) -> bytes:
        """A file's content, or at most `limit` bytes of it from `offset`. FIFOs and devices are refused."""
        return _portal.call(self._inner.read(path, offset=offset, limit=limit))

    def read_text(self, path: Text, *, encoding: str = "utf-8", errors: str = "strict") -> str:
        """Line endings stay as they are."""
        return _portal.call(self._inner.read_text(path, encoding=encoding, errors=errors))

    def write(self, path: Text, data: str | bytes | IO[bytes], *, mode: int | None = None) -> None:
        """Replace a file once the new one is whole, and make its parents. It keeps its mode by default."""
        _portal.call(self._inner.write(path, data, mode=mode))

    def list(self, path: Text = ".", *, recursive: bool = False) -> builtins.list[FileInfo]:
        """What is in a directory, in the order of the names, with each directory before its content.

        Denied names are left out.
        """
        return _portal.call(self._inner.list(path, recursive=recursive))

    def stat(self, path: Text, *, follow_symlinks: bool = False) -> FileInfo:
        """Describe a name. Its mtime is in whole seconds."""
        return _portal.call(self._inner.stat(path, follow_symlinks=follow_symlinks))

    def mkdir(self, path: Text) -> None:
        """Make a directory and its parents. It may exist."""
        _portal.call(self._inner.mkdir(path))

    def move(self, source: Text, target: Text, *, overwrite: bool = False) -> None:
        """Rename to exactly `target`, and make its parents. Only a file can be overwritten."""
        _portal.call(self._inner.move(source, target, overwrite=overwrite))

    def remove(self, path: Text, *, recursive: bool = False, missing_ok: bool = False) -> None:
        """Remove a file, a symlink or an empty directory, or with `recursive` a tree."""
        _portal.call(self._inner.remove(path, recursive=recursive, missing_ok=missing_ok))

    def upload(self, source: Text, target: Text) -> Copied:
        """Copy a local file, or what is in a local directory, to `target`."""
        return _portal.call(self._inner.upload(source, target))

    def download(self, source: Text, target: Text) -> Copied:
        """Copy a file, or what is in a directory, to the local `target`. Nothing is written outside that."""
        return _portal.call(self._inner.download(source, target))


class Forward:
    """A port on this machine's loopback that leads into a Sandbox, until it is closed."""

    _inner: AsyncForward

    def __init__(self, inner: AsyncForward) -> None:
        self._inner = inner

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        _portal.call(self._inner.__aexit__(*failure))

    @property
    def host(self) -> str:
        return self._inner.host

    @property
    def port(self) -> int:
        return self._inner.port

    @property
    def url(self) -> str:
        """That of `open` holds its token, so keep it to yourself."""
        return self._inner.url

    def close(self) -> None:
        """Stop listening, and end its connections."""
        _portal.call(self._inner.close())


class Sandbox(Handle):
    """A Sandbox. Leaving a `with` block deletes it, if this handle came from `create` or `fork`."""

    _inner: AsyncSandbox

    def __init__(self, inner: AsyncSandbox) -> None:
        self._inner = inner

    def as_async(self) -> AsyncSandbox:
        """The same, with methods to await in any event loop."""
        return self._inner

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        _portal.call(self._inner.__aexit__(*failure))

    @property
    def files(self) -> Files:
        return Files(self._inner.files)

    @property
    def drafts(self) -> dict[str, str]:
        """The names of its drafts, by mount point, as last seen."""
        return self._inner.drafts

    @property
    def draft(self) -> str | None:
        """The name of its only draft, or None if it has none."""
        return self._inner.draft

    def workspace(self, name: str) -> Sandbox:
        """The same Sandbox, whose commands and file calls go to this workspace and not to the first."""
        return Sandbox(self._inner.workspace(name))

    def run(
        self,
        command: Arguments,
        *,
        cwd: Text | None = None,
        env: Mapping[str, Text] | None = None,
        input: Input | None = None,
        timeout: float | None = None,
        check: bool = False,
        on_output: Callable[[Output], object] | None = None,
        max_output: int = MAX_OUTPUT,
        mark: bool = False,
    ) -> Result:
        """Run a command to its end. A string goes to a shell, and a list does not.

        After `timeout` seconds, or if this call is interrupted, it and every descendant are killed. `check`
        raises CommandFailed unless it exits with 0. `on_output` gets all output as it comes, and the result
        keeps the last `max_output` bytes of each stream. `mark` takes a mark first, and lists the changes.
        """
        return _portal.call(
            self._inner.run(
                command,
                cwd=cwd,
                env=env,
                input=input,
                timeout=timeout,
                check=check,
                on_output=on_output,
                max_output=max_output,
                mark=mark,
            )
        )

    def start(
        self,
        command: Arguments,
        *,
        cwd: Text | None = None,
        env: Mapping[str, Text] | None = None,
        input: Input | None = None,
        timeout: float | None = None,
        detach: bool = False,
        max_output: int = MAX_OUTPUT,
    ) -> Command:
        """As `run`, but return once it has started. Closing the client kills it, unless it is detached."""
        return Command(
            _portal.call(
                self._inner.start(
                    command,
                    cwd=cwd,
                    env=env,
                    input=input,
                    timeout=timeout,
                    detach=detach,
                    max_output=max_output,
                )
            )
        )

    def commands(self, *, files: bool = False) -> list[Command]:
        """Those of its pod that you may see, oldest first. `files` adds ended file calls and forwards."""
        return [Command(each) for each in _portal.call(self._inner.commands(files=files))]

    def command(self, id: str) -> Command:
        """One of them, by its id."""
        return Command(_portal.call(self._inner.command(id)))

    def logs(self, *, follow: bool = False) -> Iterator[Output]:
        """The output of the workspace's setup script and `command`."""
        return _portal.iterate(self._inner.logs(follow=follow))

    def exec(
        self,
        args: Sequence[Text] = (),
        *,
        on_output: Callable[[Output], object],
        input: Input | None = None,
        terminal: Sizes | None = None,
        wait: bool = True,
    ) -> int:
        """Run a program, or a shell, by Kubernetes' exec, and return its exit code. Nothing supervises it.

        With `terminal` it gets one. That gives its columns and lines, and again whenever they change.
        """
        return _portal.call(
            self._inner.exec(args, on_output=on_output, input=input, terminal=terminal, wait=wait)
        )

    def forward(self, port: int, *, local_port: int = 0) -> Forward:
        """Listen on this machine's loopback, and pass each connection to `port` on the pod's."""
        return Forward(_portal.call(self._inner.forward(port, local_port=local_port)))

    def open(self, port: int, *, local_port: int = 0) -> Forward:
        """As `forward`, for HTTP and WebSockets. Only its `url` gets in: no other user, and no other site."""
        return Forward(_portal.call(self._inner.open(port, local_port=local_port)))

    def mark(self, name: str | None = None) -> Mark:
        """Note the state of its Drives. If nothing has changed since the last mark, this may be that one."""
        return _portal.call(self._inner.mark(name))

    def marks(self) -> list[Mark]:
        """Those that you may use, oldest first. `start` has the Drives as it first mounted them."""
        return _portal.call(self._inner.marks())

    def changes(
        self, since: str | Mark | None = None, *, only: Globs | None = None, exclude: Globs | None = None
    ) -> list[FileChange]:
        """What has changed on its Drives since a mark, or since it first mounted them."""
        return _portal.call(self._inner.changes(since, only=only, exclude=exclude))

    def diff(
        self, since: str | Mark | None = None, *, only: Globs | None = None, exclude: Globs | None = None
    ) -> Diff:
        """As `changes`, with a patch."""
        return _portal.call(self._inner.diff(since, only=only, exclude=exclude))

    def undo(
        self,
        mark: str | Mark | None = None,
        *,
        only: Globs | None = None,
        exclude: Globs | None = None,
        paths: Iterable[Text] | None = None,
        dry_run: bool = False,
    ) -> Undone:
        """Put its Drives back as they were at a mark, by default the latest, while it runs on."""
        return _portal.call(self._inner.undo(mark, only=only, exclude=exclude, paths=paths, dry_run=dry_run))

    def acls(self) -> dict[str, Any]:
        """Its own path rules, as `set_acls` takes them. `rules` has the template's and the grants too."""
        return _portal.call(self._inner.acls())

    def set_acls(
        self, acls: Acls | None, *, mount: str | None = None, add: bool = False, wait: bool = True
    ) -> None:
        """Replace its rules on each mount that the new ones lie in, and return when they are in force.

        `add` keeps the present ones. None removes those of `mount`, or of all, and `{}` denies everything.
        """
        _portal.call(self._inner.set_acls(acls, mount=mount, add=add, wait=wait))

    def hosts(self) -> list[str] | None:
        """The names to which it narrows its template's `hosts`. None if it does not."""
        return _portal.call(self._inner.hosts())

    def set_hosts(self, hosts: Sequence[str] | None, *, wait: bool = True) -> None:
        """Keep only these of the template's `hosts`, or all with None, and end other connections."""
        _portal.call(self._inner.set_hosts(hosts, wait=wait))

    def rules(self) -> View:
        """Every mount with each layer of its rules and its grant, and each workspace's egress."""
        return _portal.call(self._inner.rules())

    def explain(self, path: Text, *, method: str = "GET") -> Explanation:
        """What it may do at an absolute path or a URL, and which rule of which layer decides."""
        return _portal.call(self._inner.explain(path, method=method))

    def audit(
        self,
        *,
        denied: bool = False,
        path: str | None = None,
        operation: str | Sequence[str] | None = None,
        since: Moment | None = None,
        until: Moment | None = None,
        tail: int | None = None,
        follow: bool = False,
    ) -> Iterator[AuditRecord]:
        """Its audit records, oldest first."""
        return _portal.iterate(
            self._inner.audit(
                denied=denied,
                path=path,
                operation=operation,
                since=since,
                until=until,
                tail=tail,
                follow=follow,
            )
        )

    def pause(self) -> None:
        """Save its files, release its Drives and stop its pod. Its processes end."""
        _portal.call(self._inner.pause())

    def resume(self) -> None:
        """Start it again with its files, and wait until it is Ready."""
        _portal.call(self._inner.resume())

    def snapshot(self, name: str | None = None) -> Snapshot:
        """Save its files, without its Drives."""
        return Snapshot(_portal.call(self._inner.snapshot(name)))

    def restore(self, snapshot: str | Named) -> None:
        """Roll its files back to one of its snapshots, in a new pod. Its Drives stay as they are."""
        _portal.call(self._inner.restore(snapshot))

    def fork(
        self, name: str | None = None, *, timeout: float | None = None, **fields: Unpack[SandboxFields]
    ) -> Sandbox:
        """A new Sandbox with this one's files and path rules. It has only the Drives that you give it."""
        return Sandbox(_portal.call(self._inner.fork(name, timeout=timeout, **fields)))

    def upgrade(self, *, timeout: float | None = None) -> str | None:
        """Move it to its template as that is now. Returns the name of the snapshot from before.

        If setup fails there, it goes back and this raises NotReady.
        """
        return _portal.call(self._inner.upgrade(timeout=timeout))

    def upgrade_losses(self) -> list[str]:
        """What `upgrade` would drop, in words."""
        return _portal.call(self._inner.upgrade_losses())

    def set_expiry(
        self,
        *,
        pause_after: str | None = None,
        delete_after: str | None = None,
        pause_when_idle: str | None = None,
    ) -> None:
        """Replace `spec.expiry`. `delete_after` counts from its creation, `pause_after` from its start."""
        _portal.call(
            self._inner.set_expiry(
                pause_after=pause_after, delete_after=delete_after, pause_when_idle=pause_when_idle
            )
        )

    def access(
        self,
        mode: Mode | None = None,
        *,
        users: Sequence[str] = (),
        groups: Sequence[str] = (),
        secrets: Sequence[str] = (),
    ) -> Access:
        """Who may enter. With a `mode`, first replace that, and wait until the change is in force."""
        return _portal.call(self._inner.access(mode, users=users, groups=groups, secrets=secrets))

    def invite(self, *users: str, groups: Sequence[str] = (), secrets: Sequence[str] = ()) -> Access:
        """Make it Collaborated, and add to those invited."""
        return _portal.call(self._inner.invite(*users, groups=groups, secrets=secrets))

    def confirm_access(self) -> Access:
        """Bring back withheld private secrets, once you trust what others have done in it."""
        return _portal.call(self._inner.confirm_access())

    def disable_restriction(self, workspace: str | None = None) -> str:
        """End a workspace's STARTUP restriction for good. Returns its name, once its secrets are gone."""
        return _portal.call(self._inner.disable_restriction(workspace))


class Sandboxes:
    """The Sandboxes of the client's namespace."""

    _inner: AsyncSandboxes

    def __init__(self, inner: AsyncSandboxes) -> None:
        self._inner = inner

    def create(
        self,
        name: str | None = None,
        *,
        wait: bool = True,
        timeout: float | None = None,
        keep_on_failure: bool = False,
        **fields: Unpack[SandboxFields],
    ) -> Sandbox:
        """Make a Sandbox, and wait until it is Ready. Without a name, one is made up.

        If the wait fails or is interrupted it is deleted. `keep_on_failure` keeps one that may yet start, or
        whose setup failed.
        """
        return Sandbox(
            _portal.call(
                self._inner.create(
                    name, wait=wait, timeout=timeout, keep_on_failure=keep_on_failure, **fields
                )
            )
        )

    def get(self, name: str) -> Sandbox:
        """It may be starting or paused."""
        return Sandbox(_portal.call(self._inner.get(name)))

    def get_or_create(
        self, name: str, *, timeout: float | None = None, **fields: Unpack[SandboxFields]
    ) -> Sandbox:
        """A Ready Sandbox of this name. One that exists is refused if its template, Drives, labels, owner or
        source differ from those given. It gets the other fields, and is resumed if it is paused.
        """
        return Sandbox(_portal.call(self._inner.get_or_create(name, timeout=timeout, **fields)))

    def list(
        self, *, labels: Mapping[str, str] | None = None, all_namespaces: bool = False
    ) -> builtins.list[Sandbox]:
        """All of them, or those that have all these labels."""
        return [
            Sandbox(each)
            for each in _portal.call(self._inner.list(labels=labels, all_namespaces=all_namespaces))
        ]

    def audit(
        self,
        name: str | None = None,
        *,
        denied: bool = False,
        path: str | None = None,
        operation: str | Sequence[str] | None = None,
        since: Moment | None = None,
        until: Moment | None = None,
        tail: int | None = None,
        follow: bool = False,
    ) -> Iterator[AuditRecord]:
        """The audit records of every Sandbox that has had this name, or of all that you may read."""
        return _portal.iterate(
            self._inner.audit(
                name,
                denied=denied,
                path=path,
                operation=operation,
                since=since,
                until=until,
                tail=tail,
                follow=follow,
            )
        )


class Watch:
    """The changes beneath a directory. After a lost connection one may repeat, but none is missed."""

    _inner: AsyncWatch

    def __init__(self, inner: AsyncWatch) -> None:
        self._inner = inner

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        _portal.call(self._inner.__aexit__(*failure))

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Change:
        try:
            return _portal.call(self._inner.__anext__())
        except StopAsyncIteration:
            raise StopIteration from None

    @property
    def cursor(self) -> str | None:
        """A later `watch` goes on from this, and may repeat the last changes."""
        return self._inner.cursor

    def close(self) -> None:
        _portal.call(self._inner.close())


class Drive(Handle):
    """A Drive. Its file methods use the file API: no path rule applies, and no symlink is followed."""

    _inner: AsyncDrive

    def __init__(self, inner: AsyncDrive) -> None:
        self._inner = inner

    def as_async(self) -> AsyncDrive:
        """The same, with methods to await in any event loop."""
        return self._inner

    def with_labels(self, labels: Mapping[str, str]) -> Drive:
        """The same Drive, whose file methods get what a Sandbox of yours with these labels would."""
        return Drive(self._inner.with_labels(labels))

    def read(self, path: Text, *, offset: int = 0, limit: int | None = None) -> bytes:
        """A file's content, or at most `limit` bytes of it from `offset`."""
        return _portal.call(self._inner.read(path, offset=offset, limit=limit))

    def read_text(self, path: Text, *, encoding: str = "utf-8", errors: str = "strict") -> str:
        """Line endings stay as they are."""
        return _portal.call(self._inner.read_text(path, encoding=encoding, errors=errors))

    def write(self, path: Text, data: str | bytes | IO[bytes], *, mode: int | None = None) -> None:
        """Replace a file once the new one is whole, and make its parents. It keeps its mode by default."""
        _portal.call(self._inner.write(path, data, mode=mode))

    def list(self, path: Text = "/", *, recursive: bool = False) -> builtins.list[FileInfo]:
        """What is in a directory, in the order of the names, with each directory before its content."""
        return _portal.call(self._inner.list(path, recursive=recursive))

    def stat(self, path: Text) -> FileInfo:
        """Describe a name. A symlink is described, and not followed."""
        return _portal.call(self._inner.stat(path))

    def mkdir(self, path: Text) -> None:
        """Make a directory and its parents. It may exist."""
        _portal.call(self._inner.mkdir(path))

    def move(self, source: Text, target: Text, *, overwrite: bool = False) -> None:
        """Rename to exactly `target`, and make its parents. Only a file can be overwritten."""
        _portal.call(self._inner.move(source, target, overwrite=overwrite))

    def remove(self, path: Text, *, recursive: bool = False, missing_ok: bool = False) -> None:
        """Remove a file, a symlink or an empty directory, or with `recursive` a tree."""
        _portal.call(self._inner.remove(path, recursive=recursive, missing_ok=missing_ok))

    def upload(self, source: Text, target: Text, *, skip_same: bool = False) -> Copied:
        """Copy a local file, or what is in a local directory, to `target`.

        With `skip_same`, files whose size, mtime and mode are there already are not sent.
        """
        return _portal.call(self._inner.upload(source, target, skip_same=skip_same))

    def download(self, source: Text, target: Text, *, skip_same: bool = False) -> Copied:
        """Copy a file, or what is in a directory, to the local `target`. Nothing is written outside that."""
        return _portal.call(self._inner.download(source, target, skip_same=skip_same))

    def watch(self, path: Text = "/", *, cursor: str | None = None, timeout: float | None = None) -> Watch:
        """Changes beneath a directory as they are published, from now on, for `timeout` seconds."""
        return Watch(_portal.call(self._inner.watch(path, cursor=cursor, timeout=timeout)))

    def set_permissions(self, permissions: Sequence[Mapping[str, Any]] | None) -> None:
        """Replace `spec.permissions`, and return once the store has them. They apply to new mounts.

        None lets any Sandbox in the namespace mount it, as an empty list does.
        """
        _portal.call(self._inner.set_permissions(permissions))

    def snapshot(self, name: str | None = None) -> Snapshot:
        """Take a DriveSnapshot, even while it is written."""
        return Snapshot(_portal.call(self._inner.snapshot(name)))

    def fork(self, name: str) -> Drive:
        """A new Drive with this one's content, owner and permissions. No data is copied."""
        return Drive(_portal.call(self._inner.fork(name)))

    def restore(self, snapshot: str | Named) -> str | None:
        """Roll back to a snapshot. Returns the name of the snapshot that keeps the state it replaced."""
        return _portal.call(self._inner.restore(snapshot))

    def changes(
        self, since: str | Named | None = None, *, only: Globs | None = None, exclude: Globs | None = None
    ) -> builtins.list[FileChange]:
        """How it differs from a snapshot or a Drive. By default, what merging into its source brings."""
        return _portal.call(self._inner.changes(since, only=only, exclude=exclude))

    def diff(
        self, since: str | Named | None = None, *, only: Globs | None = None, exclude: Globs | None = None
    ) -> Diff:
        """As `changes`, with a patch and an id for `merge` to expect."""
        return _portal.call(self._inner.diff(since, only=only, exclude=exclude))

    def merge(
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
        return _portal.call(
            self._inner.merge(
                source, prefer=prefer, only=only, exclude=exclude, paths=paths, expect=expect, dry_run=dry_run
            )
        )

    def audit(
        self,
        *,
        operation: str | Sequence[str] | None = None,
        since: Moment | None = None,
        until: Moment | None = None,
        tail: int | None = None,
        follow: bool = False,
    ) -> Iterator[AuditRecord]:
        """The records of its diffs and merges, oldest first."""
        return _portal.iterate(
            self._inner.audit(operation=operation, since=since, until=until, tail=tail, follow=follow)
        )

    def verify(self) -> Verification:
        """Read all of it from the store, and check it against its hashes."""
        return _portal.call(self._inner.verify())


class Drives:
    """The Drives of the client's namespace."""

    _inner: AsyncDrives

    def __init__(self, inner: AsyncDrives) -> None:
        self._inner = inner

    def create(self, name: str, **fields: Unpack[DriveFields]) -> Drive:
        """Make a Drive, and wait until it is Ready."""
        return Drive(_portal.call(self._inner.create(name, **fields)))

    def get(self, name: str) -> Drive:
        return Drive(_portal.call(self._inner.get(name)))

    def get_or_create(self, name: str, **fields: Unpack[DriveFields]) -> Drive:
        """As `create`. One that exists must have that source and owner, and gets the other fields."""
        return Drive(_portal.call(self._inner.get_or_create(name, **fields)))

    def list(
        self, *, labels: Mapping[str, str] | None = None, all_namespaces: bool = False
    ) -> builtins.list[Drive]:
        """All of them, or those that have all these labels."""
        return [
            Drive(each)
            for each in _portal.call(self._inner.list(labels=labels, all_namespaces=all_namespaces))
        ]

    def diff(
        self,
        old: str | Named,
        new: str | Named | None = None,
        *,
        only: Globs | None = None,
        exclude: Globs | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> Diff:
        """From one Drive or snapshot to another. Write `snapshot/NAME` if a Drive has that name too.

        With one name: what a draft or a fork has changed, or what a snapshot's Drive has since.
        """
        return _portal.call(self._inner.diff(old, new, only=only, exclude=exclude, labels=labels))

    def undelete(self, deleted: str, name: str | None = None, *, deletion: int = 1) -> Drive:
        """Bring a deleted Drive back, under its old name or a new one. `deletion` 1 is the latest."""
        return Drive(_portal.call(self._inner.undelete(deleted, name, deletion=deletion)))


class Secrets:
    """Your private secrets in the namespace, or with `org` the organisation's. None can be read back."""

    _inner: AsyncSecrets

    def __init__(self, inner: AsyncSecrets) -> None:
        self._inner = inner

    def set(self, name: str, value: str | bytes, *, org: Org | None = None) -> None:
        """Store one, which reaches your running Sandboxes too."""
        _portal.call(self._inner.set(name, value, org=org))

    def list(self, *, org: Org | None = None) -> builtins.list[str]:
        """Their names."""
        return _portal.call(self._inner.list(org=org))

    def delete(self, name: str, *, org: Org | None = None) -> None:
        """Delete one, also from running Sandboxes."""
        _portal.call(self._inner.delete(name, org=org))


class Client:
    """Sandboxes and Drives in one namespace. It may be shared by threads, and by event loops."""

    _inner: AsyncClient

    def __init__(
        self,
        *,
        namespace: str | None = None,
        context: str | None = None,
        kubeconfig: str | os.PathLike[str] | None = None,
        as_user: str | None = None,
        wait_timeout: float = 600,
        retry_timeout: float = 120,
        interactive: bool = True,
    ) -> None:
        """It finds the cluster as kubectl does, or in a pod uses the service account.

        `wait_timeout` limits each wait for the operator, and `retry_timeout` the retries in an outage.
        Unless `interactive`, a credential plugin gets no terminal.
        """
        self._inner = AsyncClient(
            namespace=namespace,
            context=context,
            kubeconfig=kubeconfig,
            as_user=as_user,
            wait_timeout=wait_timeout,
            retry_timeout=retry_timeout,
            interactive=interactive,
        )

    def as_async(self) -> AsyncClient:
        """The same, with methods to await in any event loop."""
        return self._inner

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        _portal.call(self._inner.__aexit__(*failure))

    @property
    def namespace(self) -> str:
        return self._inner.namespace

    @property
    def sandboxes(self) -> Sandboxes:
        return Sandboxes(self._inner.sandboxes)

    @property
    def drives(self) -> Drives:
        return Drives(self._inner.drives)

    @property
    def secrets(self) -> Secrets:
        return Secrets(self._inner.secrets)

    def usage(self) -> Usage:
        """The CPU, memory and storage in use now, by Sandbox and by owner."""
        return _portal.call(self._inner.usage())

    def close(self) -> None:
        """Kill its commands that are not detached, and close its forwards and connections."""
        _portal.call(self._inner.close())
