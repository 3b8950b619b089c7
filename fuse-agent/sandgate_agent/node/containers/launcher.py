"""The agent's end of a workspace's launcher: its directory, and the two pipes in it.

A request is a line of `ID WORD`, repeated until `ID WORD ANSWER` comes back. Anything in the container
can write one, so a request is only a hint about that container, and never proof. A launcher outlives
upgrades of the agent, so every word keeps its meaning.
"""

import asyncio
import contextlib
import os
import pathlib
import re
import shlex
import shutil
from collections.abc import AsyncIterator

from sandgate import assignment, names
from sandgate_agent.system import descriptors

_PROGRAMS = {
    "busybox": pathlib.Path("/bin/busybox"),
    "launcher.sh": pathlib.Path(__file__).with_name("launcher.sh"),
    "enter": pathlib.Path(__file__).with_name("enter.sh"),
    "sandgate": pathlib.Path(__file__).with_name("shim.sh"),
}
# For a workspace that can leave Restriction Mode.
COMMAND = assignment.File(
    path="/usr/local/bin/sandgate",
    content=f'#!{names.LAUNCHER_PATH}/busybox sh\nexec {names.LAUNCHER_PATH}/sandgate "$@"\n',
    mode=0o755,
)
_REQUEST = re.compile(rb"^([0-9a-f-]{36}) (start|running|stop|stopped|leave|failed:\d{1,3})$", re.MULTILINE)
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
    return "".join(f"{line}\n" for line in lines)


def command_script(workspace: assignment.Workspace) -> str:
    home = names.LAUNCHER_PATH
    return (
        f"#!{home}/busybox sh\nexec {home}/enter {shlex.join(workspace.command)}\n"
        if workspace.command
        else ""
    )


class Channel:
    def __init__(self, directory: pathlib.Path) -> None:
        self.directory = directory

    def exists(self) -> bool:
        return (self.directory / "answers").exists()

    def make(self, programs: pathlib.Path) -> None:
        directory = self.directory
        directory.mkdir(parents=True)
        directory.chmod(0o755)
        for name in _PROGRAMS:
            os.link(programs / name, directory / name)
        for name in ("requests", "answers"):
            os.mkfifo(directory / name)
            (directory / name).chmod(0o666)
        # Until it is known to be otherwise, so that `restriction disable` cannot return early.
        self.mark("restricted", True)

    def describe(self, workspace: assignment.Workspace, *, grace_seconds: int) -> None:
        self._write("environment", environment_script(workspace))
        self._write("command", command_script(workspace))
        self._write("grace", f"{grace_seconds:d}\n")
        self.mark("always-restricted", workspace.lifetime == "ALWAYS")
        self.mark("restricted", workspace.restricted)

    def _write(self, name: str, text: str) -> None:
        draft = self.directory / f"{name}.new"
        draft.write_text(text, encoding="utf-8")
        draft.chmod(0o755)
        draft.rename(self.directory / name)

    def mark(self, name: str, present: bool) -> None:
        file = self.directory / name
        if file.exists() != present:
            file.touch() if present else file.unlink()

    async def requests(self) -> AsyncIterator[tuple[str, str]]:
        # Open for writing too, or the pipe would be at its end whenever no launcher has it open.
        pipe = os.open(self.directory / "requests", os.O_RDWR | os.O_NONBLOCK)
        try:
            while True:
                await descriptors.readable(pipe)
                with contextlib.suppress(BlockingIOError):
                    latest = {word: sender for sender, word in _REQUEST.findall(os.read(pipe, 1 << 16))}
                    for word, sender in list(latest.items())[-4:]:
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
