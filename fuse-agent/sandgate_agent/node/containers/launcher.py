"""The agent's end of a workspace's launcher: its directory, and the pipes in it.

A request is a line of `ID WORD`, repeated until `ID WORD ANSWER` comes back. Any process in the container can
write one, so a request is only a hint about that container, and never proof. A launcher keeps running across
upgrades of the agent, so no word or file name may change its meaning.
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
    "supervisor": pathlib.Path(__file__).with_name("supervisor.sh"),
    "execute": pathlib.Path(__file__).with_name("execute.sh"),
    "sandgate": pathlib.Path(__file__).with_name("shim.sh"),
    "session": pathlib.Path(__file__).with_name("session.sh"),
}
# What `session` runs, with its libraries. The Dockerfile gathers them.
_PROGRAMS |= {f"tools/{each.name}": each for each in pathlib.Path("/usr/lib/sandgate").glob("*")}
# The `sandgate` command, for a workspace that can leave Restriction Mode.
SANDGATE_COMMAND = assignment.File(
    path="/usr/local/bin/sandgate",
    content=f'#!{names.LAUNCHER_PATH}/busybox sh\nexec {names.LAUNCHER_PATH}/sandgate "$@"\n',
    mode=0o755,
)
_REQUEST = re.compile(
    rb"^([0-9a-f-]{36}) (start|running|stop|stopped|leave|(?:failed|exited):\d{1,3})$", re.MULTILINE
)
_VARIABLE = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
# This pause between reads keeps a container that floods its pipe from taking the agent's time.
_READ_PAUSE_SECONDS = 0.02


def install(programs: pathlib.Path) -> None:
    """Copy the launcher's programs to the node. Running launchers keep the old files through hard links."""
    (programs / "tools").mkdir(exist_ok=True)
    for name, source in _PROGRAMS.items():
        temporary = programs / f"{name}.new"
        shutil.copyfile(source, temporary)
        temporary.chmod(0o755)
        temporary.rename(programs / name)


def _is_labelled(file: pathlib.Path) -> bool:
    return "security.selinux" in os.listxattr(file)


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
    """One workspace's launcher directory, which is mounted in its container."""

    def __init__(self, directory: pathlib.Path) -> None:
        self.directory = directory
        # The pipes of supervised commands, and the one that gets a copy of the launcher's output.
        self.slots, self.output = directory / "slots", directory / "output"

    def exists(self) -> bool:
        return (self.directory / "answers").exists()

    def create(self, programs: pathlib.Path) -> None:
        directory = self.directory
        for each in (directory, directory / "tools", self.slots):
            each.mkdir(parents=True)
            each.chmod(0o755)
        for name in _PROGRAMS:
            # With SELinux the runtime labels each file for its pod, which would take it from the others.
            (shutil.copy if _is_labelled(programs / name) else os.link)(programs / name, directory / name)
        for name in ("slots/requests", "output", "requests", "answers"):
            os.mkfifo(directory / name)
            (directory / name).chmod(0o666)
        # Start out restricted, so that `restriction disable` cannot return before the real state is known.
        self.set_flag("restricted", True)

    def configure(self, workspace: assignment.Workspace, *, grace_seconds: int) -> None:
        """Write the files from which the launcher learns what to run, and how."""
        self._write("environment", environment_script(workspace))
        self._write("command", command_script(workspace))
        self._write("grace", f"{grace_seconds:d}\n")
        self.set_flag("always-restricted", workspace.lifetime == "ALWAYS")
        self.set_flag("restricted", workspace.restricted)

    def _write(self, name: str, text: str) -> None:
        temporary = self.directory / f"{name}.new"
        temporary.write_text(text, encoding="utf-8")
        temporary.chmod(0o755)
        temporary.rename(self.directory / name)

    def set_flag(self, name: str, present: bool) -> None:
        """Create or remove an empty file whose presence the scripts test."""
        file = self.directory / name
        if file.exists() != present:
            file.touch() if present else file.unlink()

    async def requests(self) -> AsyncIterator[tuple[str, str]]:
        """Yields the launcher's id and the word of each request."""
        # Open it for writing too, or reads would see end-of-file whenever no launcher has it open.
        pipe = os.open(self.directory / "requests", os.O_RDWR | os.O_NONBLOCK)
        try:
            while True:
                await descriptors.until_readable(pipe)
                with contextlib.suppress(BlockingIOError):
                    latest = {word: sender for sender, word in _REQUEST.findall(os.read(pipe, 1 << 16))}
                    for word, sender in list(latest.items())[-4:]:
                        yield sender.decode(), word.decode()
                await asyncio.sleep(_READ_PAUSE_SECONDS)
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
