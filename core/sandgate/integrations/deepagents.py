"""A sandbox backend for deepagents. Its file tools and its shell are under the same path rules."""

from sandgate.integrations import _extras

_extras.require("deepagents.backends.sandbox", extra="deepagents")

import contextlib
import contextvars
import functools
import inspect
import logging
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

from deepagents.backends import protocol
from deepagents.backends.protocol import ExecuteResponse, FileDownloadResponse, FileUploadResponse
from deepagents.backends.sandbox import BaseSandbox

from sandgate import AsyncSandbox, InvalidArgument, Result, Sandbox
from sandgate.client import _portal
from sandgate.integrations import _excerpt, _notes

__all__ = ["SandgateBackend"]

_F = TypeVar("_F", bound=Callable[..., Any])

logger = logging.getLogger(__name__)

# The file tools print JSON, in which a page of 500 KiB can grow sixfold.
_FILE_TOOL_OUTPUT = 8 << 20
_NOT_STARTED = 126
_FILE_ERRORS: dict[type[Exception], str] = {
    FileNotFoundError: protocol.FILE_NOT_FOUND,
    PermissionError: protocol.PERMISSION_DENIED,
    IsADirectoryError: protocol.IS_DIRECTORY,
    NotADirectoryError: protocol.INVALID_PATH,
    InvalidArgument: protocol.INVALID_PATH,
}
# Where deepagents puts what does not fit the model's context, unless it is told otherwise.
_ARTIFACT_FOLDERS = "/large_tool_results/", "/conversation_history/", "/blobs/"


class _FileToolCall:
    """deepagents parses the output of its file tools' commands, so our notes go into the tool's result."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        self.failure: str | None = None
        self.cut = False

    def record(self, result: Result, *, time_limit: float | None, cut: bool) -> None:
        self.notes += _notes.refusals(result)
        self.cut |= cut
        # Some of the tools would take these for an empty directory, or for no match.
        if result.exit_code == 127:
            self.failure = "deepagents' file tools need python3 in the image; use execute instead"
        elif result.exit_code is None:
            self.failure = " ".join(_notes.ending(result, time_limit=time_limit))

    def amend(self, result: Any) -> Any:
        if self.cut and hasattr(result, "truncated"):
            result.truncated = True
        elif self.cut:
            result.error = f"the answer is over {_FILE_TOOL_OUTPUT >> 20} MiB; use execute to see part of it"
        if error := self.failure or result.error:
            result.error = _notes.appended(error, dict.fromkeys(self.notes))
        return result


_file_tool_call: contextvars.ContextVar[_FileToolCall | None] = contextvars.ContextVar("call", default=None)


@contextlib.contextmanager
def _recording() -> Iterator[_FileToolCall]:
    token = _file_tool_call.set(call := _FileToolCall())
    try:
        yield call
    finally:
        _file_tool_call.reset(token)


def _file_tool(inherited: _F) -> _F:
    """The inherited method, whose errors also name the rule behind them."""

    def blocking(*args: Any, **kwargs: Any) -> Any:
        with _recording() as call:
            return call.amend(inherited(*args, **kwargs))

    async def awaitable(*args: Any, **kwargs: Any) -> Any:
        with _recording() as call:
            return call.amend(await inherited(*args, **kwargs))

    wrapper: Callable[..., Any] = awaitable if inspect.iscoroutinefunction(inherited) else blocking
    return cast(_F, functools.wraps(inherited)(wrapper))


class SandgateBackend(BaseSandbox):
    """Gives an agent a Sandbox of either client. The Sandbox stays the caller's to delete.

    `timeout` is for commands that state none, in seconds. Of their output, `max_output` bytes are kept.
    """

    def __init__(
        self, box: Sandbox | AsyncSandbox, *, timeout: float | None = 600, max_output: int = 1 << 20
    ) -> None:
        if not isinstance(box, Sandbox | AsyncSandbox):
            raise InvalidArgument(f"box is {box!r}; give what client.sandboxes.create or get returns")
        if not isinstance(max_output, int) or max_output < 1:
            raise InvalidArgument(f"max_output is {max_output!r}; give a number of bytes above 0")
        self._box = box if isinstance(box, AsyncSandbox) else box.as_async()
        self._timeout, self._max_output = timeout, max_output

    @property
    def id(self) -> str:
        return self._box.uid

    def execute(self, command: str, *, timeout: int | None = None) -> ExecuteResponse:
        return _portal.call(self._execute(command, timeout, _file_tool_call.get()))

    async def aexecute(self, command: str, *, timeout: int | None = None) -> ExecuteResponse:
        return await self._execute(command, timeout, _file_tool_call.get())

    def upload_files(self, files: list[tuple[str, bytes]]) -> list[FileUploadResponse]:
        return _portal.call(self._upload(files, _file_tool_call.get()))

    async def aupload_files(self, files: list[tuple[str, bytes]]) -> list[FileUploadResponse]:
        return await self._upload(files, _file_tool_call.get())

    def download_files(self, paths: list[str]) -> list[FileDownloadResponse]:
        return _portal.call(self.adownload_files(paths))

    async def adownload_files(self, paths: list[str]) -> list[FileDownloadResponse]:
        responses = [FileDownloadResponse(path) for path in paths]
        for each in responses:
            try:
                each.content = await self._box.files.read(_absolute(each.path))
            except (OSError, InvalidArgument) as error:
                each.error = _FILE_ERRORS.get(type(error), str(error))
        return responses

    ls, als = _file_tool(BaseSandbox.ls), _file_tool(BaseSandbox.als)
    read, aread = _file_tool(BaseSandbox.read), _file_tool(BaseSandbox.aread)
    write, awrite = _file_tool(BaseSandbox.write), _file_tool(BaseSandbox.awrite)
    edit, aedit = _file_tool(BaseSandbox.edit), _file_tool(BaseSandbox.aedit)
    grep, agrep = _file_tool(BaseSandbox.grep), _file_tool(BaseSandbox.agrep)
    glob, aglob = _file_tool(BaseSandbox.glob), _file_tool(BaseSandbox.aglob)
    delete = _file_tool(BaseSandbox.delete)

    def _write_preflight(self, file_path: str) -> None:
        """An upload makes the parents itself."""

    async def _awrite_preflight(self, file_path: str) -> None:
        """An upload makes the parents itself."""

    async def _execute(
        self, command: str, timeout: int | None, call: _FileToolCall | None
    ) -> ExecuteResponse:
        # To deepagents, 0 is no limit.
        limit = (self._timeout if timeout is None else timeout) or None
        output = _excerpt.Excerpt(_FILE_TOOL_OUTPUT if call else self._max_output)
        try:
            result = await self._box.run(command, timeout=limit, on_output=output.collect, max_output=0)
        except InvalidArgument as error:
            # A model can cause this, with a NUL or a huge command, and that must not end its run.
            return ExecuteResponse(str(error), _NOT_STARTED)
        if call:
            call.record(result, time_limit=limit, cut=output.cut)
        notes = [] if call else _notes.about(result, time_limit=limit)
        return ExecuteResponse(_notes.appended(output.text(), notes), result.exit_code, truncated=output.cut)

    async def _upload(
        self, files: list[tuple[str, bytes]], call: _FileToolCall | None
    ) -> list[FileUploadResponse]:
        responses = []
        for path, content in files:
            responses.append(response := FileUploadResponse(path))
            try:
                await self._box.files.write(_absolute(path), content)
            except (OSError, InvalidArgument) as error:
                response.error = _FILE_ERRORS.get(type(error), str(error))
                if call and isinstance(error, OSError) and error.strerror:
                    call.notes.append(error.strerror)
                if isinstance(error, PermissionError) and path.startswith(_ARTIFACT_FOLDERS):
                    logger.warning(
                        "deepagents cannot save %r, since this workspace may not write in /. Give the agent "
                        'CompositeBackend(SandgateBackend(box), routes={}, artifacts_root="/tmp")',
                        path,
                    )
        return responses


def _absolute(path: str) -> str:
    if not path.startswith("/"):
        raise InvalidArgument(f"{path!r} is relative; give an absolute path")
    return path
