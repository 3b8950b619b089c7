"""One workspace of a sample's Sandbox, as Inspect sees it."""

import contextlib
import errno
import shlex
from collections.abc import Iterator
from typing import Any, Literal, overload

from inspect_ai.util import (
    ExecResult,
    OutputLimitExceededError,
    SandboxConnection,
    SandboxEnvironment,
    SandboxEnvironmentConfigType,
    SandboxEnvironmentLimits,
    SandboxTimeoutError,
    SandboxUnavailableError,
    sandboxenv,
)

from sandgate import AsyncSandbox, Error, InvalidArgument
from sandgate.integrations import _notes
from sandgate.integrations.inspect import _config, _samples, _users

_KILLED = 137


@sandboxenv(name="sandgate")
class SandgateEnvironment(SandboxEnvironment):
    """Each sample gets a Sandbox of its own. `box` is the client's handle of it."""

    def __init__(
        self, box: AsyncSandbox, *, workspace: str | None = None, context: str | None = None
    ) -> None:
        super().__init__()
        self.box = box.workspace(workspace) if workspace else box
        self._workspace, self._context = workspace, context
        self._users = _users.Users(self.box)

    @classmethod
    def config_files(cls) -> list[str]:
        return ["sandgate.yaml"]

    @classmethod
    def config_deserialize(cls, config: dict[str, Any]) -> _config.SandgateConfig:
        return _config.SandgateConfig.model_validate(config)

    @classmethod
    def default_concurrency(cls) -> int:
        # Inspect would otherwise start as many pods as the model takes requests.
        return 16

    @classmethod
    async def task_init(cls, task_name: str, config: SandboxEnvironmentConfigType | None) -> None:
        _samples.of(config)

    @classmethod
    async def sample_init(
        cls, task_name: str, config: SandboxEnvironmentConfigType | None, metadata: dict[str, str]
    ) -> dict[str, SandboxEnvironment]:
        samples = _samples.of(config)
        box, named, context = await samples.create(), samples.config.workspaces, samples.config.context
        if not named:
            return {"default": cls(box, context=context)}
        return {name: cls(box, workspace=name, context=context) for name in named}

    @classmethod
    async def sample_cleanup(
        cls,
        task_name: str,
        config: SandboxEnvironmentConfigType | None,
        environments: dict[str, SandboxEnvironment],
        interrupted: bool,
    ) -> None:
        box = next(iter(environments.values())).as_type(SandgateEnvironment).box
        await _samples.of(config).delete(box)

    @classmethod
    async def task_cleanup(
        cls, task_name: str, config: SandboxEnvironmentConfigType | None, cleanup: bool
    ) -> None:
        await _samples.finish(config, delete=cleanup)

    @classmethod
    async def cli_cleanup(cls, id: str | None) -> None:
        await _samples.delete_leftovers(id)

    async def exec(
        self,
        cmd: list[str],
        input: str | bytes | None = None,
        cwd: str | None = None,
        env: dict[str, str] | None = None,
        user: str | None = None,
        timeout: int | None = None,
        timeout_retry: bool = True,
        concurrency: bool = True,
    ) -> ExecResult[str]:
        """Nothing is run again after a timeout, since that is always the command's own."""
        limit = SandboxEnvironmentLimits.MAX_EXEC_OUTPUT_SIZE
        with _availability():
            if account := await self._users.other(user):
                args, env = account.command(cmd), account.env(env or {})
            else:
                args = cmd
            try:
                result = await self.box.run(
                    args, input=input, cwd=cwd or None, env=env, timeout=timeout or None, max_output=limit
                )
            except InvalidArgument as error:
                # A model can cause this, with a NUL or a huge argument, and that must not end the sample.
                return ExecResult(success=False, returncode=126, stdout="", stderr=f"sandgate: {error}\n")
        if result.timed_out:
            said = f"the command was killed after {timeout} s"
            raise SandboxTimeoutError(said, result.stdout + result.stderr, reason="command")
        if result.truncated:
            raise OutputLimitExceededError(
                SandboxEnvironmentLimits.MAX_EXEC_OUTPUT_SIZE_STR, result.stdout + result.stderr
            )
        if result.ending in ("Lost", "ShutOut", "Abandoned"):
            raise SandboxUnavailableError(" ".join(_notes.ending(result)))
        if result.exit_code == 126 and result.stderr == f"sandgate: {cmd[0]} is not executable\n":
            raise PermissionError(errno.EACCES, "Permission denied", cmd[0])
        return ExecResult(
            success=result.ok,
            returncode=_KILLED if result.exit_code is None else result.exit_code,
            stdout=result.stdout,
            stderr=_notes.appended(result.stderr, [] if result.ok else _notes.about(result)),
        )

    async def write_file(self, file: str, contents: str | bytes, *, user: str | None = None) -> None:
        with _availability():
            if account := await self._users.other(user):
                await self._users.write(account, file, contents)
            else:
                await self.box.files.write(file, contents)

    @overload
    async def read_file(self, file: str, text: Literal[True] = True, *, user: str | None = None) -> str: ...

    @overload
    async def read_file(self, file: str, text: Literal[False], *, user: str | None = None) -> bytes: ...

    async def read_file(self, file: str, text: bool = True, *, user: str | None = None) -> str | bytes:
        limit = SandboxEnvironmentLimits.MAX_READ_FILE_SIZE
        with _availability():
            if account := await self._users.other(user):
                content = await self._users.read(account, file, limit=limit + 1)
            else:
                content = await self.box.files.read(file, limit=limit + 1)
        if len(content) > limit:
            raise OutputLimitExceededError(SandboxEnvironmentLimits.MAX_READ_FILE_SIZE_STR, None)
        return content.decode() if text else content

    async def connection(self, *, user: str | None = None) -> SandboxConnection:
        words = ["sandgate", "exec", self.box.name, "-n", self.box.namespace]
        words += ["--context", self._context] if self._context else []
        words += ["-c", self._workspace] if self._workspace else []
        if account := await self._users.other(user):
            words += ["--", *account.command(["sh"])]
        return SandboxConnection(type="sandgate", command=shlex.join(words))

    def default_polling_interval(self) -> float:
        return 0.2


@contextlib.contextmanager
def _availability() -> Iterator[None]:
    """Inspect tells a Sandbox that cannot be reached from a command that failed."""
    try:
        yield
    except InvalidArgument:
        raise
    except Error as error:
        raise SandboxUnavailableError(str(error)) from error
