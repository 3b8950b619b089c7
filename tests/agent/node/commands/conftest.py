"""A real launcher as the first process of namespaces and a cgroup of its own, with no kubelet."""

import asyncio
import contextlib
import os
import pathlib
import signal
import subprocess
import uuid

import pytest
import uvloop
from cluster.support import ROOT, eventually, run

from sandgate import assignment, commands, entry
from sandgate_agent.node.commands.table import CommandTable
from sandgate_agent.node.containers import containers, launcher
from sandgate_agent.node.host import layout
from sandgate_agent.system import cgroups, syscalls

CGROUPS = pathlib.Path("/sys/fs/cgroup")
# A machine with both versions is tested on both.
HIERARCHIES = (
    {"v1": CGROUPS / "freezer", "v2": CGROUPS / "unified"}
    if (CGROUPS / "freezer").exists()
    else {"v2": CGROUPS}
)
START = """
echo $$ >"$1/cgroup.procs"
exec unshare --mount --pid --fork --mount-proc sh -ec '
  home=/var/lib/sandgate
  mount -t tmpfs none /var/lib; mkdir $home; mount -o bind,ro "$0" $home; cd /
  exec setpriv --reuid 1000 --regid 1000 --clear-groups $home/busybox sh $home/launcher.sh
' "$2"
"""


class Workspace:
    """Stands where the pod's lifecycle does: it answers the launcher, and owns the table."""

    def __init__(self, paths, uid, container):
        self.paths, self.uid, self.container = paths, uid, container
        self.audited, self.log_parts, self.table = [], [], None
        self.reachable_since = 0.0
        self.terms = self.terms_for(entry.Sharing(owner="alice"))

    def terms_for(self, sharing):
        claim = assignment.Claim(sandbox="s", sandbox_uid="u", audit="Writes", sharing=sharing)
        workspaces = (assignment.Workspace(name="dev"),)
        return assignment.Terms(
            namespace="n", pod_uid=self.uid, mounts=(), workspaces=workspaces, claim=claim
        )

    async def start_agent(self):
        """Also as after a crash: the last one saves nothing more."""
        if self.table:
            self.table.hand_over()
            await asyncio.sleep(0.01)
        self.table = CommandTable(
            self.uid,
            self.paths,
            audit=lambda *record: self.audited.append(record),
            reachable_since=lambda: self.reachable_since,
        )
        await self.table.recover({"dev": self.container}, {"dev": self.log_parts})

    async def share(self, mode):
        self.terms = self.terms_for(entry.Sharing(owner="alice", mode=mode))
        await self.table.narrow(self.terms)
        self.table.widen(self.terms)

    def attempt(self, user="alice"):
        return entry.Attempt(person=entry.Person(user), admin=False, operation="run", workspace="dev")

    async def start(self, args, *, user="alice", id=None, **fields):
        shell = isinstance(args, str)
        start = commands.Start(
            args=(args,) if shell else tuple(map(commands.to_text, args)), shell=shell, **fields
        )
        return await self.table.start(
            id or uuid.uuid4().hex,
            start,
            self.attempt(user),
            self.container,
            admitted_terms=lambda: self.terms,
        )

    def read(self, source, stream="stdout", offset=0, user="alice"):
        """Its bytes from the offset on, with the reason of each cut in angle brackets."""
        pieces = []
        while offset < source.status.size_of(stream):
            event = source.read(stream, offset, 1 << 20, self.attempt(user))
            is_output = isinstance(event, commands.Output)
            pieces.append(event.data if is_output else f"<{event.reason}>".encode())
            offset = event.offset + (len(event.data) if is_output else 0)
        return b"".join(pieces)

    async def until(self, holds):
        async with asyncio.timeout(120):
            while not holds():
                await asyncio.sleep(0.005)

    async def run(self, args, **fields):
        command = await self.start(args, **fields)
        await self.until(lambda: command.has_ended)
        return command.status.exit_code, self.read(command), self.read(command, "stderr")

    def command_lines(self):
        found = []
        for pid in cgroups.of_pod(layout.CGROUPS, self.uid).processes():
            with contextlib.suppress(OSError):
                found.append(pathlib.Path(f"/proc/{pid}/cmdline").read_bytes().replace(b"\0", b" ").strip())
        return found

    def play(self, scenario):
        async def answer_launcher(channel):
            async for sender, word in channel.requests():
                channel.answer(sender, word, "go")

        async def whole():
            await self.start_agent()
            await self.share("Shared")
            answering = asyncio.create_task(answer_launcher(launcher.Channel(self.paths.launcher("dev"))))
            try:
                await scenario()
            finally:
                answering.cancel()
                await self.table.close()

        uvloop.run(whole())


@pytest.fixture(scope="session")
def busybox():
    return pathlib.Path(run(ROOT / "dev/programs.sh", "busybox").stdout.strip(), "busybox")


@pytest.fixture
def main_command():
    """The workspace's own `command`."""
    return ()


@pytest.fixture(params=[name for name, path in HIERARCHIES.items() if path.exists()])
def workspace(request, home, busybox, main_command, monkeypatch):
    hierarchy, uid = HIERARCHIES[request.param], str(uuid.uuid4())
    monkeypatch.setattr(layout, "CGROUPS", CGROUPS if request.param == "v1" else hierarchy)
    monkeypatch.setitem(launcher._PROGRAMS, "busybox", busybox)
    node = layout.Layout(home)
    node.prepare()
    launcher.install(node.programs)
    channel = launcher.Channel(node.pod(uid).launcher("dev"))
    channel.create(node.programs)
    spec = assignment.Workspace(name="dev", command=main_command, env={"FROM_WORKSPACE": "w"})
    channel.configure(spec, grace_seconds=1)
    pod = cgroups.Cgroup(hierarchy / f"pod{uid}", request.param == "v1")
    (pod.path / "container").mkdir(parents=True)

    def find():
        for pid in pod.processes():
            with contextlib.suppress(OSError):
                caught = int(
                    pathlib.Path(f"/proc/{pid}/status").read_text().split("SigCgt:")[1].split()[0], 16
                )
                if caught >> 14 & 1 and b"launcher.sh\0" in pathlib.Path(f"/proc/{pid}/cmdline").read_bytes():
                    root = containers.Root(None, None, frozenset())
                    return containers.Container(pid, containers._start_time(pid), 1000, 1000, 0, root)
        return None

    command = ["sh", "-c", START, "sh", pod.path / "container", channel.directory]
    with subprocess.Popen(
        command, env={"PATH": "/usr/bin:/bin"}, stdin=subprocess.DEVNULL, restore_signals=True
    ):
        try:
            yield Workspace(node.pod(uid), uid, eventually(find))
        finally:
            for pid in list(pod.processes()):
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
    eventually(lambda: not list(pod.processes()))
    for directory, _, _ in os.walk(pod.path, topdown=False):
        os.rmdir(directory)
    syscalls.unmount_all(node.pod(uid).commands)
