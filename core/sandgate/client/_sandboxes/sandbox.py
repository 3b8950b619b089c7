"""The handle of a Sandbox."""

import dataclasses
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self, Unpack

from sandgate.client import _audit, _tasks
from sandgate.client._audit import AuditRecord, Moment
from sandgate.client._changes import results as change_results
from sandgate.client._changes import routes
from sandgate.client._changes.results import Diff, FileChange, Mark, Undone
from sandgate.client._changes.routes import Globs
from sandgate.client._commands import entering, handle, request, results
from sandgate.client._commands.execution import Execution
from sandgate.client._commands.handle import AsyncCommand, Collector
from sandgate.client._commands.inputs import Input
from sandgate.client._commands.request import Arguments
from sandgate.client._commands.results import MAX_OUTPUT, Kept, Output, Result
from sandgate.client._commands.route import Reader, Route
from sandgate.client._log import logger
from sandgate.client._network.session import Session
from sandgate.client._objects.handle import AsyncHandle, AsyncSnapshot, Named, name_of
from sandgate.client._objects.kinds import SANDBOXES
from sandgate.client._objects.resource import Resource
from sandgate.client._sandbox_files.files import AsyncFiles
from sandgate.client._sandbox_files.workspace import Workspace
from sandgate.client._sandboxes import access as sharing
from sandgate.client._sandboxes import egress, lifecycle, upgrading
from sandgate.client._sandboxes import exec as kubernetes_exec
from sandgate.client._sandboxes import rules as path_rules
from sandgate.client._sandboxes.access import Access, Mode
from sandgate.client._sandboxes.acls import Acls, as_patterns
from sandgate.client._sandboxes.exec import Sizes
from sandgate.client._sandboxes.forward import AsyncForward, Forwarder
from sandgate.client._sandboxes.rules import Explanation
from sandgate.client._sandboxes.spec import SandboxFields
from sandgate.client._tasks import opening
from sandgate.client._text import Text
from sandgate.client.errors import Error, InvalidArgument
from sandgate.commands import TRANSIENT_LABELS, WORKSPACE_LOG

if TYPE_CHECKING:
    from sandgate.explaining import View


class AsyncSandbox(AsyncHandle):
    """A Sandbox. Leaving a `with` block deletes it, if this handle came from `create` or `fork`."""

    def __init__(self, resource: Resource, *, workspace: str | None = None, temporary: bool = False) -> None:
        super().__init__(resource)
        self._workspace, self._temporary = workspace, temporary

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *failure: object) -> None:
        if self._temporary and failure[1] is None:
            await self.delete()
        elif self._temporary:
            # The failure is what the caller has to see, and whoever cancels is not kept waiting.
            deletion = self.delete(wait=isinstance(failure[1], Exception))
            await _tasks.clean_up(deletion, what=f"delete sandbox/{self.name}", seconds=60)

    @property
    def files(self) -> AsyncFiles:
        return AsyncFiles(Workspace(self._resource, self._workspace))

    @property
    def drafts(self) -> dict[str, str]:
        """The names of its drafts, by mount point, as last seen."""
        mounts = self._resource.item["status"].get("mounts", ())
        return {each["mountPoint"]: each["draft"] for each in mounts if "draft" in each}

    @property
    def draft(self) -> str | None:
        """The name of its only draft, or None if it has none."""
        if len(found := self.drafts) > 1:
            raise InvalidArgument(f"sandbox/{self.name} has {len(found)} drafts; choose one from `drafts`")
        return next(iter(found.values()), None)

    def workspace(self, name: str) -> "AsyncSandbox":
        """The same Sandbox, whose commands and file calls go to this workspace and not to the first."""
        return AsyncSandbox(self._resource, workspace=name)

    async def run(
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
        start, kept = request.build(command, cwd=cwd, env=env, timeout=timeout, mark=mark), Kept(max_output)
        execution = Execution(self._resource, self._workspace, start, input)
        result = await execution.run(kept, on_output)
        if execution.status.mark:
            taken = change_results.mark(execution.status.mark)
            found = [] if execution.status.unchanged else await self._changes_if_possible(taken)
            result = dataclasses.replace(result, mark=taken, changes=found)
        if check:
            results.check(result)
        return result

    async def start(
        self,
        command: Arguments,
        *,
        cwd: Text | None = None,
        env: Mapping[str, Text] | None = None,
        input: Input | None = None,
        timeout: float | None = None,
        detach: bool = False,
        max_output: int = MAX_OUTPUT,
    ) -> AsyncCommand:
        """As `run`, but return once it has started. Closing the client kills it, unless it is detached."""
        start, kept = (
            request.build(command, cwd=cwd, env=env, timeout=timeout, detach=detach),
            Kept(max_output),
        )
        execution, collector = Execution(self._resource, self._workspace, start, input), None
        if detach:
            await execution.detach()
        else:
            collector = Collector(execution, await execution.begin(), kept)
        return AsyncCommand(execution.route, execution.status, collector, max_output)

    async def commands(self, *, files: bool = False) -> list[AsyncCommand]:
        """Those of its pod that you may see, oldest first. `files` adds ended file calls and forwards."""
        route = await self._route()
        return [
            AsyncCommand(route, each)
            for each in await route.list()
            if files or each.label not in TRANSIENT_LABELS or not each.ending
        ]

    async def command(self, id: str) -> AsyncCommand:
        """One of them, by its id."""
        route = await self._route()
        return AsyncCommand(route, await handle.find(route, id))

    async def logs(self, *, follow: bool = False) -> AsyncIterator[Output]:
        """The output of the workspace's setup script and `command`."""
        reader = Reader(await self._route(), WORKSPACE_LOG, workspace=self._workspace)
        async for each in handle.decoded(reader.events(follow=follow)):
            yield each

    async def exec(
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
        if isinstance(args, str | bytes):
            raise InvalidArgument("args is a string; give a list, or use run")
        return await kubernetes_exec.run(
            self._resource, self._workspace, args, input=input, on_output=on_output, sizes=terminal, wait=wait
        )

    @opening
    async def forward(self, port: int, *, local_port: int = 0) -> AsyncForward:
        """Listen on this machine's loopback, and pass each connection to `port` on the pod's."""
        forwarder = Forwarder(Session(self._resource, self._workspace), port)
        return AsyncForward(await forwarder.listen(local_port, guarded=False))

    @opening
    async def open(self, port: int, *, local_port: int = 0) -> AsyncForward:
        """As `forward`, for HTTP and WebSockets. Only its `url` gets in: no other user, and no other site."""
        forwarder = Forwarder(Session(self._resource, self._workspace), port)
        return AsyncForward(await forwarder.listen(local_port, guarded=True))

    async def mark(self, name: str | None = None) -> Mark:
        """Note the state of its Drives. If nothing has changed since the last mark, this may be that one."""
        return await (await self._change_routes()).mark(name)

    async def marks(self) -> list[Mark]:
        """Those that you may use, oldest first. `start` has the Drives as it first mounted them."""
        return await (await self._change_routes()).marks()

    async def changes(
        self, since: str | Mark | None = None, *, only: Globs | None = None, exclude: Globs | None = None
    ) -> list[FileChange]:
        """What has changed on its Drives since a mark, or since it first mounted them."""
        chosen = routes.selection(only, exclude)
        found, _ = await (await self._change_routes()).diff("changes", _id_of(since), chosen, contents=False)
        return list(map(change_results.file_change, found))

    async def diff(
        self, since: str | Mark | None = None, *, only: Globs | None = None, exclude: Globs | None = None
    ) -> Diff:
        """As `changes`, with a patch."""
        chosen = routes.selection(only, exclude)
        return change_results.diff(
            *await (await self._change_routes()).diff("changes", _id_of(since), chosen, contents=True)
        )

    async def undo(
        self,
        mark: str | Mark | None = None,
        *,
        only: Globs | None = None,
        exclude: Globs | None = None,
        paths: Iterable[Text] | None = None,
        dry_run: bool = False,
    ) -> Undone:
        """Put its Drives back as they were at a mark, by default the latest, while it runs on."""
        chosen = routes.selection(only, exclude, paths)
        return await (await self._change_routes()).undo(_id_of(mark), chosen, dry_run=dry_run)

    async def acls(self) -> dict[str, Any]:
        """Its own path rules, as `set_acls` takes them. `rules` has the template's and the grants too."""
        return as_patterns((await self._resource.refresh())["spec"].get("mounts", ()))

    async def set_acls(
        self, acls: Acls | None, *, mount: str | None = None, add: bool = False, wait: bool = True
    ) -> None:
        """Replace its rules on each mount that the new ones lie in, and return when they are in force.

        `add` keeps the present ones. None removes those of `mount`, or of all, and `{}` denies everything.
        """
        await path_rules.change(self._resource, acls, mount=mount, add=add, wait=wait)

    async def hosts(self) -> list[str] | None:
        """The names to which it narrows its template's `hosts`. None if it does not."""
        return egress.kept(await self._resource.refresh())

    async def set_hosts(self, hosts: Sequence[str] | None, *, wait: bool = True) -> None:
        """Keep only these of the template's `hosts`, or all with None, and end other connections."""
        await egress.narrow(self._resource, hosts, wait=wait)

    async def rules(self) -> "View":
        """Every mount with each layer of its rules and its grant, and each workspace's egress."""
        await self._resource.refresh()
        return await path_rules.view(self._resource)

    async def explain(self, path: Text, *, method: str = "GET") -> Explanation:
        """What it may do at an absolute path or a URL, and which rule of which layer decides."""
        if egress.is_url(path):
            return egress.explain(self.name, await self.rules(), str(path), self._workspace, method=method)
        typed = path_rules.absolute(path)
        return path_rules.explain(self.name, await self.rules(), typed, self._workspace)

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
    ) -> AsyncIterator[AuditRecord]:
        """Its audit records, oldest first."""
        asked = _audit.query(
            follow=follow, denied=denied, path=path, operation=operation, since=since, until=until, tail=tail
        )
        return _audit.records(self._resource.namespace, self.name, asked | {"uid": self.uid})

    async def pause(self) -> None:
        """Save its files, release its Drives and stop its pod. Its processes end."""
        await lifecycle.pause(self._resource)

    async def resume(self) -> None:
        """Start it again with its files, and wait until it is Ready."""
        await lifecycle.resume(self._resource)

    async def snapshot(self, name: str | None = None) -> AsyncSnapshot:
        """Save its files, without its Drives."""
        return AsyncSnapshot(await lifecycle.snapshot(self._resource, name))

    async def restore(self, snapshot: str | Named) -> None:
        """Roll its files back to one of its snapshots, in a new pod. Its Drives stay as they are."""
        await lifecycle.restore(self._resource, name_of(snapshot))

    @opening
    async def fork(
        self, name: str | None = None, *, timeout: float | None = None, **fields: Unpack[SandboxFields]
    ) -> "AsyncSandbox":
        """A new Sandbox with this one's files and path rules. It has only the Drives that you give it."""
        return AsyncSandbox(
            await lifecycle.fork(self._resource, name, fields, timeout=timeout), temporary=True
        )

    async def upgrade(self, *, timeout: float | None = None) -> str | None:
        """Move it to its template as that is now. Returns the name of the snapshot from before.

        If setup fails there, it goes back and this raises NotReady.
        """
        return await upgrading.upgrade(self._resource, timeout=timeout)

    async def upgrade_losses(self) -> list[str]:
        """What `upgrade` would drop, in words."""
        return await upgrading.losses(self._resource)

    async def set_expiry(
        self,
        *,
        pause_after: str | None = None,
        delete_after: str | None = None,
        pause_when_idle: str | None = None,
    ) -> None:
        """Replace `spec.expiry`. `delete_after` counts from its creation, `pause_after` from its start."""
        await self._resource.patch(
            {
                "spec": {
                    "expiry": {
                        "pauseAfter": pause_after,
                        "deleteAfter": delete_after,
                        "pauseWhenIdle": pause_when_idle,
                    }
                }
            }
        )

    async def access(
        self,
        mode: Mode | None = None,
        *,
        users: Sequence[str] = (),
        groups: Sequence[str] = (),
        secrets: Sequence[str] = (),
    ) -> Access:
        """Who may enter. With a `mode`, first replace that, and wait until the change is in force."""
        if mode is None and (users or groups or secrets):
            raise InvalidArgument("users, groups and secrets need a mode; give Collaborated, or use invite")
        await (sharing.change(self._resource, mode, (users, groups, secrets)) if mode else self.refresh())
        return sharing.of(self._resource.item)

    async def invite(self, *users: str, groups: Sequence[str] = (), secrets: Sequence[str] = ()) -> Access:
        """Make it Collaborated, and add to those invited."""
        await sharing.change(self._resource, "Collaborated", (users, groups, secrets), add=True)
        return sharing.of(self._resource.item)

    async def confirm_access(self) -> Access:
        """Bring back withheld private secrets, once you trust what others have done in it."""
        await sharing.confirm(self._resource)
        return sharing.of(self._resource.item)

    async def disable_restriction(self, workspace: str | None = None) -> str:
        """End a workspace's STARTUP restriction for good. Returns its name, once its secrets are gone."""
        return await sharing.disable_restriction(self._resource, workspace or self._workspace)

    async def _route(self) -> Route:
        return Route(self._resource, await entering.pod(self._resource, fresh=True, wait=False))

    async def _change_routes(self) -> routes.Routes:
        await entering.pod(self._resource)
        return routes.Routes(self._resource.namespace, SANDBOXES, self.name, {"uid": self.uid})

    async def _changes_if_possible(self, mark: Mark) -> list[FileChange] | None:
        """The command has run, so its result must get to the caller whatever happens here."""
        try:
            return await self.changes(mark)
        except Error as error:
            logger.warning("the changes since mark %s cannot be listed: %s", mark.id, error)
            return None


def _id_of(mark: str | Mark | None) -> str | None:
    if mark == "" or not isinstance(mark, str | Mark | None):
        raise InvalidArgument(
            f"{mark!r} is not a mark; give its id or its name as a str, or what `mark` returned"
        )
    return mark.id if isinstance(mark, Mark) else mark
