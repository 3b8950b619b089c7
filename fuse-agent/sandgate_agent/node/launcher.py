"""The agent's end of a workspace's launcher: its directory, and the two pipes in it.

A request is a line of `ID WORD`, repeated until `ID WORD ANSWER` comes back. Anything in the container
can write one, so a request is only a hint about that container, and never proof.
"""

import asyncio
import contextlib
import os
import pathlib
import re
import shlex
import shutil
from collections.abc import AsyncIterator

from sandgate import assignment

_PROGRAMS = {
    "busybox": pathlib.Path("/bin/busybox"),
    "launcher.sh": pathlib.Path(__file__).with_suffix(".sh"),
}
_REQUEST = re.compile(rb"^([0-9a-f-]{36}) (start|running|stop|failed:\d{1,3})$", re.MULTILINE)
_VARIABLE = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
# Keeps a container that floods its pipe from taking the agent's time.
_PAUSE = 0.02


def install(programs: pathlib.Path) -> None:
    """Copy the launcher to the node. Running ones keep the files that they were linked to."""
    for name, source in _PROGRAMS.items():
        draft = programs / f"{name}.new"
        shutil.copyfile(source, draft)
        draft.chmod(0o755)
        draft.rename(programs / name)


def environment_script(workspace: assignment.Workspace) -> str:
    lines = [
        f"unset {name}" if value is None else f"export {name}={shlex.quote(value)}"
        for name, value in workspace.env.items()
        if _VARIABLE.fullmatch(name)
    ]
    return "\n".join([*lines, f"[ $# -gt 0 ] || set -- {shlex.join(workspace.command)}", ""])


class Channel:
    def __init__(self, directory: pathlib.Path, *, programs: pathlib.Path) -> None:
        self.directory = directory
        directory.mkdir(parents=True)
        directory.chmod(0o755)
        for name in _PROGRAMS:
            os.link(programs / name, directory / name)
        for name in ("requests", "answers"):
            os.mkfifo(directory / name)
            (directory / name).chmod(0o666)

    def describe(self, workspace: assignment.Workspace) -> None:
        draft = self.directory / "environment.new"
        draft.write_text(environment_script(workspace), encoding="utf-8")
        draft.chmod(0o644)
        draft.rename(self.directory / "environment")
        if workspace.command:
            (self.directory / "has-command").touch()

    async def requests(self) -> AsyncIterator[tuple[str, str]]:
        # Open for writing too, or the pipe would be at its end whenever no launcher has it open.
        pipe = os.open(self.directory / "requests", os.O_RDWR | os.O_NONBLOCK)
        loop = asyncio.get_running_loop()
        try:
            while True:
                readable = asyncio.Event()
                loop.add_reader(pipe, readable.set)
                try:
                    await readable.wait()
                finally:
                    loop.remove_reader(pipe)
                with contextlib.suppress(BlockingIOError):
                    for sender, word in _REQUEST.findall(os.read(pipe, 1 << 16))[-1:]:
                        yield sender.decode(), word.decode()
                await asyncio.sleep(_PAUSE)
        finally:
            os.close(pipe)

    def answer(self, sender: str, word: str, answer: str) -> None:
        # A launcher that has stopped listening will ask again, if it still can.
        with contextlib.suppress(OSError):
            pipe = os.open(self.directory / "answers", os.O_WRONLY | os.O_NONBLOCK)
            try:
                os.write(pipe, f"{sender} {word} {' '.join(answer.split())}\n".encode())
            finally:
                os.close(pipe)
