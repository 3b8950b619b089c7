"""A session's commands, files and snapshots."""

import contextlib
import functools
import io
import logging
import tarfile
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import IO, Any, cast

from agents.sandbox import errors
from agents.sandbox.session import BaseSandboxSession
from agents.sandbox.session.pty_types import PtyExecUpdate
from agents.sandbox.session.workspace_payloads import coerce_write_payload
from agents.sandbox.types import ExecResult, ExposedPortEndpoint, User
from agents.sandbox.util import tar_utils
from agents.sandbox.workspace_paths import posix_path_as_path, sandbox_path_str

from sandgate import AsyncClient, AsyncSandbox, Error, InvalidArgument, Result
from sandgate.client import _tasks
from sandgate.integrations import _fields, _notes
from sandgate.integrations.openai_agents import _archives, _lifetime, _processes
from sandgate.integrations.openai_agents._state import SandgateSandboxSessionState

logger = logging.getLogger(__name__)

_KILLED = 137
_ROOT = Path(".")


class Session(BaseSandboxSession):
    state: SandgateSandboxSessionState

    def __init__(self, state: SandgateSandboxSessionState, client: AsyncClient | None) -> None:
        self.state, self._given_client = state, client
        self._box: AsyncSandbox | None = None
        # A client of its own, and forwarded ports.
        self._opened = contextlib.AsyncExitStack()
        self._ports: dict[int, ExposedPortEndpoint] = {}
        self._processes = _processes.Processes()
        self._is_new = self._started = False

    async def attach(self) -> None:
        _require_own_user(next(iter([*self.state.manifest.users, *self.state.manifest.groups]), None))
        async with contextlib.AsyncExitStack() as opened:
            client = self._given_client or await opened.enter_async_context(
                AsyncClient(namespace=self.state.namespace)
            )
            box = await _lifetime.reattach(client, self.state)
            self._is_new = box is None
            box = box or await _lifetime.create(client, self.state)
            self._opened = opened.pop_all()
        self._box = box.workspace(self.state.options.workspace) if self.state.options.workspace else box
        # A Drive has outlived the last Sandbox, and applying the manifest again would undo the work on it.
        kept = self.state.workspace_root_ready and (not self._is_new or _ROOT in self._drive_relpaths())
        self.state.workspace_root_ready = kept
        self.state.unsaved &= not self._is_new
        self._set_start_state_preserved(kept, system=not self._is_new)

    async def running(self) -> bool:
        """The runner does not start a session that runs, so this is false until the manifest is applied."""
        return self._started and self._box is not None and await _lifetime.is_awake(self._box, self.state)

    async def _ensure_backend_started(self) -> None:
        if self._box is None:
            await self.attach()
        elif not await _lifetime.is_awake(self._box, self.state):
            # The runner starts a session again in mid-run, which must not overrule whoever stopped it.
            said = f"sandbox/{self._box.name} was paused or deleted; resume the session to go on"
            raise errors.WorkspaceStartError(path=self._workspace_root_path(), message=said, retryable=False)
        elif self._started:
            self._set_start_state_preserved(True)

    async def _prepare_backend_workspace(self) -> None:
        try:
            await self._sandbox.files.mkdir(self.state.manifest.root)
        except OSError as error:
            said = f"cannot make the manifest's root: {error}; set `root` to one of the template's paths"
            raise errors.WorkspaceStartError(path=self._workspace_root_path(), message=said) from error

    async def _after_start(self) -> None:
        self._started = True

    async def _after_start_failed(self) -> None:
        """`async with` does not close what it failed to enter."""
        if not self._started:
            await _tasks.clean_up(
                self._release(keep=not self._is_new), what="release the Sandbox", seconds=120
            )

    async def _persist_snapshot(self) -> None:
        if self._started:
            self.state.unsaved = _ROOT not in self._drive_relpaths()
            await super()._persist_snapshot()
            self.state.unsaved = False

    async def _shutdown_backend(self) -> None:
        if self.state.unsaved and self._box:
            logger.warning("The workspace could not be saved, so sandbox/%s is kept, paused.", self._box.name)
        await self._release(keep=self.state.options.pause_on_exit or self.state.unsaved)

    async def _release(self, *, keep: bool) -> None:
        if self._box is not None:
            await _lifetime.release(self._box, self.state, keep=keep)
        self._box, self._ports, self._started = None, {}, False
        await self._opened.aclose()

    @property
    def _sandbox(self) -> AsyncSandbox:
        if self._box is None:
            raise Error("the session has been shut down; resume it", reason="Closed")
        return self._box

    def _prepare_exec_command(
        self, *command: str | Path, shell: bool | list[str], user: str | User | None
    ) -> list[str]:
        _require_own_user(user)
        return super()._prepare_exec_command(*command, shell=shell, user=None)

    async def _run(self, args: Sequence[str], **options: Any) -> Result:
        env = await self.state.manifest.environment.resolve()
        return await self._sandbox.run(args, cwd=self.state.manifest.root, env=env, **options)

    async def _exec_internal(self, *command: str | Path, timeout: float | None = None) -> ExecResult:
        try:
            result = await self._run([str(each) for each in command], timeout=timeout)
        except InvalidArgument:
            raise
        except Error as error:
            raise errors.ExecTransportError(command=command, message=str(error), cause=error) from error
        if result.timed_out:
            raise errors.ExecTimeoutError(command=command, timeout_s=timeout)
        notes = [] if result.ok else _notes.about(result)
        if result.truncated:
            notes.append(f"The first {result.stdout_cut + result.stderr_cut:,} bytes of its output are cut.")
        return ExecResult(
            stdout=result.stdout_bytes,
            stderr=_notes.appended(result.stderr, notes).encode() if notes else result.stderr_bytes,
            exit_code=_KILLED if result.exit_code is None else result.exit_code,
        )

    def supports_pty(self) -> bool:
        """Otherwise the SDK kills each of the model's commands after 10 s."""
        return True

    async def pty_exec_start(
        self,
        *command: str | Path,
        timeout: float | None = None,
        shell: bool | list[str] = True,
        user: str | User | None = None,
        tty: bool = False,
        yield_time_s: float | None = None,
        max_output_tokens: int | None = None,
    ) -> PtyExecUpdate:
        args = self._prepare_exec_command(*command, shell=shell, user=user)
        run = functools.partial(self._run, args, timeout=timeout, max_output=0)
        seconds = 10 if yield_time_s is None else yield_time_s
        return await self._processes.start(
            run, args, takes_input=tty, seconds=seconds, max_tokens=max_output_tokens
        )

    async def pty_write_stdin(
        self,
        *,
        session_id: int,
        chars: str,
        yield_time_s: float | None = None,
        max_output_tokens: int | None = None,
    ) -> PtyExecUpdate:
        return await self._processes.type(
            session_id, chars, seconds=yield_time_s or 0, max_tokens=max_output_tokens
        )

    async def pty_terminate_all(self) -> None:
        await self._processes.kill_all()

    async def _resolve_exposed_port(self, port: int) -> ExposedPortEndpoint:
        if port not in self._ports:
            forward = await self._opened.enter_async_context(self._sandbox.forward(port))
            self._ports[port] = ExposedPortEndpoint(host=forward.host, port=forward.port)
        return self._ports[port]

    async def _validate_path_access(self, path: Path | str, *, for_write: bool = False) -> Path:
        return await self._validate_remote_path_access(path, for_write=for_write)

    async def read(self, path: Path, *, user: str | User | None = None) -> io.IOBase:
        _require_own_user(user)
        return io.BytesIO(await self._read(path, None))

    async def _read_bounded(self, path: Path, *, max_bytes: int) -> bytes:
        return await self._read(path, max_bytes)

    async def _read(self, path: Path, limit: int | None) -> bytes:
        checked = sandbox_path_str(await self._validate_path_access(path))
        with _raising(errors.WorkspaceArchiveReadError, path):
            try:
                return await self._sandbox.files.read(checked, limit=limit)
            except FileNotFoundError as error:
                raise errors.WorkspaceReadNotFoundError(path=path, cause=error) from error

    async def write(self, path: Path, data: io.IOBase, *, user: str | User | None = None) -> None:
        _require_own_user(user)
        checked = sandbox_path_str(await self._validate_path_access(path, for_write=True))
        payload = coerce_write_payload(path=path, data=data)
        # What fits into the request that starts a command costs only that request.
        small = payload.content_length is not None and payload.content_length <= 1 << 20
        content = payload.stream.read() if small else cast(IO[bytes], payload.stream)
        with _raising(errors.WorkspaceArchiveWriteError, path):
            await self._sandbox.files.write(checked, content)

    def _drive_relpaths(self) -> set[Path]:
        """What is on Drives. Snapshots neither hold it nor clear it, as with the SDK's own mounts."""
        root, mounted = self.state.manifest.root, _fields.drive_paths(self._sandbox.document)
        if any(PurePosixPath(root).is_relative_to(each) for each in mounted):
            return {_ROOT}
        inside = (PurePosixPath(each) for each in mounted)
        return {posix_path_as_path(each.relative_to(root)) for each in inside if each.is_relative_to(root)}

    def _persist_workspace_skip_relpaths(self) -> set[Path]:
        return super()._persist_workspace_skip_relpaths() | self._drive_relpaths()

    def _workspace_resume_mount_skip_relpaths(self) -> set[Path]:
        return super()._workspace_resume_mount_skip_relpaths() | self._drive_relpaths()

    def _should_compute_snapshot_fingerprint_on_persist(self) -> bool:
        return _ROOT not in self._drive_relpaths()

    async def _can_reuse_restorable_snapshot_workspace(self) -> bool:
        # The SDK's own asks `running`, which is still false.
        return self._can_reuse_preserved_workspace_on_resume() and (
            self.state.unsaved
            or _ROOT in self._drive_relpaths()
            or await self._live_workspace_matches_snapshot_on_resume()
        )

    async def persist_workspace(self) -> io.IOBase:
        skipped = self._persist_workspace_skip_relpaths()
        if _ROOT in skipped:
            return _archives.portable(None)
        with _raising(errors.WorkspaceArchiveReadError, self._workspace_root_path()):
            return await _archives.pack(self._sandbox, self.state.manifest.root, without=skipped)

    async def hydrate_workspace(self, data: io.IOBase) -> None:
        root = self._workspace_root_path()
        with _raising(errors.WorkspaceArchiveWriteError, root):
            stream = coerce_write_payload(path=root, data=data).stream
            await _archives.unpack(self._sandbox, self.state.manifest.root, cast(IO[bytes], stream))


def _require_own_user(user: object) -> None:
    if user is not None:
        raise InvalidArgument(
            "a Sandbox has one user and no sudo; remove `user`, `run_as` and the manifest's users "
            "and groups, and set runAsUser in the template"
        )


@contextlib.contextmanager
def _raising(
    kind: type[errors.WorkspaceArchiveReadError | errors.WorkspaceArchiveWriteError], path: Path
) -> Iterator[None]:
    """The SDK's error, with our words. The model reads them, and they name the rule."""
    try:
        yield
    except (OSError, Error, tarfile.TarError, tar_utils.UnsafeTarMemberError) as error:
        translated = kind(path=path, cause=error)
        translated.message = str(error)
        translated.args = (translated.message,)
        raise translated from error
