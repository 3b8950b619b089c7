"""The tools. Each acts as the workspace's user, and none changes the Sandbox's spec."""

import asyncio
import contextlib
import importlib.metadata
import inspect
import posixpath
from collections.abc import AsyncIterator
from typing import Annotated

from mcp.server.mcpserver import MCPServer
from mcp.server.mcpserver.exceptions import ToolError
from mcp.types import ToolAnnotations
from pydantic import Field

from sandgate import AsyncSandbox, Error, FileInfo
from sandgate.client._sandbox_files.scripts import BUSYBOX
from sandgate.client._sandboxes import egress
from sandgate.client._text import plain
from sandgate.integrations import _excerpt, _notes
from sandgate.integrations.mcp import _history, _text

# About 8,000 tokens, which hosts pass on whole.
MAX_ANSWER_BYTES = 30_000
MAX_FILE_BYTES = 16 << 20

_Path = Annotated[
    str, Field(min_length=1, max_length=4095, description="Absolute, or from where run starts.")
]


def server(box: AsyncSandbox, *, time_limit: float) -> MCPServer:
    made: MCPServer = MCPServer(
        "sandgate",
        version=importlib.metadata.version("sandgate"),
        instructions=(
            f"These tools act in the Linux sandbox {box.name}, not on the user's machine. Its owner has set "
            "path rules, which bind every tool and every program, and which you cannot change. A refusal "
            "names its rule: tell the user if it stands in your way. explain says what a path allows."
        ),
        log_level=None,
    )
    tools = _Tools(box, time_limit)
    on_files = tools.run, tools.read, tools.write, tools.edit, tools.list, tools.explain
    for tool in (*on_files, tools.changes, tools.undo):
        hints = ToolAnnotations(
            read_only_hint=tool.__name__ in ("read", "list", "explain", "changes"),
            open_world_hint=tool.__name__ == "run",
        )
        description = " ".join((inspect.getdoc(tool) or "").split()).format(limit=time_limit)
        made.add_tool(tool, description=description, annotations=hints, structured_output=False)
    return made


class _Tools:
    """The model reads these methods' docstrings."""

    def __init__(self, box: AsyncSandbox, time_limit: float) -> None:
        self._box, self._time_limit = box, time_limit
        # Models edit one file in several calls at once, and each must see the others' changes.
        self._writing = asyncio.Lock()
        self._history = _history.History(box)

    async def run(
        self,
        command: Annotated[str, Field(description="A script for bash, or for sh if there is none.")],
        cwd: Annotated[str | None, Field(description="The default is the first writable mount.")] = None,
        input: Annotated[str | None, Field(description="Its standard input.")] = None,
        timeout: Annotated[float | None, Field(gt=0, description="In seconds.")] = None,
    ) -> str:
        """Run a shell command, and get its output and exit code. Each call has a new shell, with no terminal.
        It is killed after `timeout`, and at the latest after {limit:g} s. To leave a server running, start
        it with & and send its output to a file. The middle of long output is cut.
        """
        limit, output = min(timeout or self._time_limit, self._time_limit), _excerpt.Excerpt(MAX_ANSWER_BYTES)
        async with _reported(None):
            await self._history.before_call()
            result = await self._box.run(
                command, cwd=cwd or None, input=input, timeout=limit, on_output=output.collect, max_output=0
            )
        notes = _notes.about(result, time_limit=limit)
        if result.exit_code is None:
            raise ToolError(_notes.appended(output.text(), notes))
        return _notes.appended(output.text(), [*notes, f"Exit code {result.exit_code}"])

    async def read(
        self,
        path: _Path,
        offset: Annotated[int, Field(ge=1, description="The first line to show, counted from 1.")] = 1,
        limit: Annotated[int | None, Field(ge=1, description="The most lines to show.")] = None,
    ) -> str:
        """Read a text file. A long one comes in pages, and a last line in brackets says how to go on."""
        async with _reported(self._time_limit):
            content = await self._box.files.read(path, limit=MAX_FILE_BYTES + 1)
        whole = len(content) <= MAX_FILE_BYTES
        return _text.page(content, first=offset, count=limit, max_bytes=MAX_ANSWER_BYTES, whole=whole)

    async def write(self, path: _Path, content: str) -> str:
        """Create a file or replace its whole content. Missing directories are made."""
        async with _reported(self._time_limit), self._writing:
            await self._history.before_call()
            await self._box.files.write(path, content)
        return f"Wrote {len(content.encode()):,} bytes."

    async def edit(
        self,
        path: _Path,
        old_text: Annotated[str, Field(description="The exact text, with its white space.")],
        new_text: str,
        replace_all: Annotated[
            bool, Field(description="Otherwise old_text must be there just once.")
        ] = False,
    ) -> str:
        """Replace text in a file, and leave the rest of it as it is."""
        async with _reported(self._time_limit), self._writing:
            content = await self._box.files.read(path, limit=MAX_FILE_BYTES + 1)
            if len(content) > MAX_FILE_BYTES:
                raise ToolError(f"the file is over {MAX_FILE_BYTES >> 20} MiB; change it with the tool run")
            content, count = _text.replace(content, old_text, new_text, every=replace_all)
            await self._history.before_call()
            await self._box.files.write(path, content)
        return f"Replaced it in {count:,} place{'s' if count > 1 else ''}."

    async def list(self, path: _Path = ".") -> str:
        """List a directory. Names that the path rules deny are left out."""
        async with _reported(self._time_limit):
            found = await self._box.files.list(path)
        lines = _excerpt.Excerpt(MAX_ANSWER_BYTES)
        for each in found:
            lines.add(f"{plain(_described(each))}\n".encode())
        notes = [f"There are {len(found):,} names. Use run to pick among them."] if lines.cut else []
        return _notes.appended(lines.text(), notes if found else ["There is nothing to list."])

    async def explain(self, path: _Path) -> str:
        """Say whether the path rules let a path be read and written, and which rule decides. It need not
        exist. Symlinks are not followed. For a URL, say whether a GET may reach it.
        """
        async with _reported(self._time_limit):
            if not (path.startswith("/") or egress.is_url(path)):
                start = await self._box.run([BUSYBOX, "pwd"], check=True)
                path = posixpath.join(start.stdout.removesuffix("\n"), path)
            found = await self._box.explain(path)
        layers = (f"{each.layer}: {each.verdict}, {each.why}" for each in found.layers)
        lines = f"{found.path} {_VERDICTS[found.verdict]}.", *layers, *found.notes
        return "\n".join(map(plain, lines))

    async def changes(
        self,
        since: Annotated[str | None, Field(description="A mark. The default is the sandbox's start.")] = None,
        patch: Annotated[bool, Field(description="Show the changed lines too.")] = False,
        only: Annotated[str | None, Field(description="A glob of the paths to show, such as src/**.")] = None,
    ) -> str:
        """List what has changed on the sandbox's Drives, whichever tool or program did it."""
        async with _reported(self._time_limit):
            if patch:
                found = (await self._box.diff(since or None, only=only or None)).patch
            else:
                found = _history.listed(await self._box.changes(since or None, only=only or None))
        return _cut(found, [] if found else ["Nothing has changed."])

    async def undo(
        self,
        mark: Annotated[str | None, Field(description="A mark to go back to, or `start`.")] = None,
    ) -> str:
        """Take back the last call of run, write or edit that changed files on the Drives, and all since.

        Call it again to take back the one before. Running programs go on, and other files stay as they are.
        """
        async with _reported(self._time_limit), self._writing:
            done = await self._history.undo(mark or None)
        if done is None:
            raise ToolError(
                "no call of this session has a change left to undo; name a mark to go further back"
            )
        notes = [
            f"The Drives are as they were at mark {done.mark}. To take that back, undo to mark {done.before}."
        ]
        if done.left or done.denied:
            notes.append(
                f"{len(done.left) + done.denied:,} paths stay as they are, "
                "since the path rules forbid writing them."
            )
        return _cut(_history.listed(done.changes), notes)


_VERDICTS = {
    "allow": "may be reached",
    "rw": "may be read and written",
    "ro": "may be read, but not changed",
    "pass": "may be entered and listed if it is a directory, and is otherwise denied",
    "deny": "is denied",
    "hidden": "is denied, and looks as if it did not exist",
    "unknown": "is not decided by the path rules",
}


@contextlib.asynccontextmanager
async def _reported(seconds: float | None) -> AsyncIterator[None]:
    """The SDK shows the model only a ToolError."""
    try:
        async with asyncio.timeout(seconds):
            yield
    except TimeoutError as error:
        raise ToolError("the call did not finish in time; look at the file before you try again") from error
    except OSError as error:
        raise ToolError(plain(f"{error.filename}: {error.strerror}")) from error
    except Error as error:
        raise ToolError(str(error)[:MAX_ANSWER_BYTES]) from error


def _cut(text: bytes, notes: list[str]) -> str:
    excerpt = _excerpt.Excerpt(MAX_ANSWER_BYTES)
    excerpt.add(text)
    return _notes.appended(excerpt.text(), notes)


def _described(info: FileInfo) -> str:
    forms = {"directory": "/", "symlink": f" -> {info.target}", "file": f" ({info.size:,} bytes)"}
    return info.name + forms.get(info.type, " (not a regular file)")
