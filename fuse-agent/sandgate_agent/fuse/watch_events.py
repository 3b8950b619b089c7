"""Raises inotify events for changes that were not made through the mount.

The kernel raises events only for system calls. So a thread of the worker makes calls that look like the
change, and they are answered without changing anything:

    a name appeared or was replaced   a rename to it, from a directory that no pod can reach
    a name went                       a rename from it, to that directory
    a file changed in place           setting its mtime to what it is

A worker that takes over in the middle of one refuses the rename, since it leads out of the volume.
"""

import collections
import contextlib
import dataclasses
import errno
import functools
import logging
import os
import pathlib
import stat

from msgspec.structs import replace

from sandgate.rules.policy import Level
from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import rows
from sandgate_agent.drive.ops import reports
from sandgate_agent.fuse import arguments, replies, stand_ins
from sandgate_agent.fuse.server import Server
from sandgate_agent.fuse.transport import wire
from sandgate_agent.fuse.volume import Volume
from sandgate_agent.protocol import messages
from sandgate_agent.system import cgroups, syscalls, watches
from sandgate_agent.vfs import drive_tree

logger = logging.getLogger(__name__)

# inotify's own queue holds this many by default.
MAX_WAITING = 16_384

_PAUSE_SECONDS = 0.05

# The kernel's number for what had a name, and whether it is a directory.
Former = tuple[int, bool]


@dataclasses.dataclass
class Changed:
    """By the kernel's numbers."""

    names: dict[wire.Name, Former | None] = dataclasses.field(default_factory=dict)
    inodes: set[int] = dataclasses.field(default_factory=set)

    @classmethod
    def of_commit(
        cls, server: Server, volume: Volume, changes: reports.Changes, root: int | None
    ) -> "Changed":
        """Call this before the kernel's cache is brought up to date."""

        def ino(number: int) -> int:
            return (
                volume.root_ino if number == root else 0 if number == rows.ROOT else volume.kernel_ino(number)
            )

        found = cls(
            dict.fromkeys((ino(parent), name) for parent, name in changes.names),
            set(map(ino, changes.inodes)),
        )
        for each in found.inodes:
            if known := server.cache.inodes.get(each):
                found.names |= {
                    name: (each, known.directory) for name in known.names() if name in found.names
                }
        return found


@dataclasses.dataclass
class _Event:
    volume: Volume
    directory: int
    name: bytes
    # From the connection's root to the directory.
    path: str
    now: rows.Inode | None
    former: Former | None
    in_place: bool
    # The kernel has taken our word for what has the name, so a rename harms none of its real entries.
    pretended: bool = False


class Events:
    """Nothing is done unless a process watches the directory or the file."""

    def __init__(self, server: Server) -> None:
        self.watchers: messages.Watchers | None = None
        self._server = server
        self._waiting: dict[Volume, Changed] = collections.defaultdict(Changed)
        self._is_running = False
        self._cgroup: cgroups.Cgroup | None = None
        self._made = stand_ins.OUTSIDE_INO

    def raise_soon(self, volume: Volume, changed: Changed) -> None:
        if self.watchers is None or not (changed.names or changed.inodes):
            return
        waiting, cached = self._waiting[volume], self._server.cache.inodes
        for name, former in changed.names.items():
            if len(waiting.names) < MAX_WAITING and name[0] in cached:
                waiting.names.setdefault(name, former)
        if len(waiting.inodes) < MAX_WAITING:
            waiting.inodes |= changed.inodes
        if not self._is_running:
            self._is_running = True
            self._server.loop.spawn(self._run)

    async def _run(self) -> None:
        loop = self._server.loop
        try:
            while self._waiting and self._server.device.serving:
                volume, changed = self._waiting.popitem()
                if watched := await loop.run_in_thread(self._watched, on_store=False):
                    events = await self._plan(volume, changed, watched)
                    await self._server.device.run_isolated(
                        [functools.partial(self._act, each) for each in events]
                    )
                    await stand_ins.leave(self._server)
                await loop.sleep(_PAUSE_SECONDS)
        except Exception:
            logger.exception("Cannot tell file watchers of a change")
        finally:
            self._is_running = False

    def _watched(self) -> set[int]:
        assert self.watchers is not None
        if self.watchers.cgroups is None:
            return watches.inodes(int(each) for each in os.listdir("/proc") if each.isdigit())
        self._cgroup = self._cgroup or cgroups.of_pod(
            pathlib.Path(self.watchers.cgroups), self.watchers.pod_uid
        )
        return watches.inodes(self._cgroup.processes() if self._cgroup else ())

    async def _plan(self, volume: Volume, changed: Changed, watched: set[int]) -> list[_Event]:
        checks = [
            functools.partial(self._of_name, volume, name, former)
            for name, former in changed.names.items()
            if name[0] in watched or (former and former[0] in watched)
        ]
        checks += [
            functools.partial(self._of_inode, volume, each, changed, watched) for each in changed.inodes
        ]
        found = []
        for count, check in enumerate(checks, start=1):
            if count % 200 == 0:
                await self._server.loop.sleep(0)
            with contextlib.suppress(errors.DriveError):  # it has gone, or is not this volume's any more
                while True:
                    try:
                        found.append(check())
                        break
                    except errors.WouldBlock as blocked:
                        await self._server.loop.run_in_thread(blocked.wait, on_store=True)
        return [each for each in found if each]

    def _of_inode(self, volume: Volume, ino: int, changed: Changed, watched: set[int]) -> _Event | None:
        tree = volume.tree
        if not isinstance(tree, drive_tree.DriveTree) or ino == volume.root_ino:
            return None
        inode = tree.drive.getattr(volume.tree_number(ino))
        name = (
            volume.root_ino if inode.parent == tree.guard.root() else volume.kernel_ino(inode.parent),
            inode.name,
        )
        if (
            stat.S_ISDIR(inode.mode)
            or not inode.nlink
            or name in changed.names
            or watched.isdisjoint((ino, name[0]))
        ):
            return None
        event = self._of_name(volume, name, None)
        return event and dataclasses.replace(event, in_place=True)

    def _of_name(self, volume: Volume, name: wire.Name, former: Former | None) -> _Event | None:
        """None for what the rules do not show."""
        tree, parent = volume.tree, volume.tree_number(name[0])
        if not isinstance(tree, drive_tree.DriveTree) or not tree.is_visible(parent):
            return None
        location, number = tree.location(parent, None), tree.resolve(parent, name[1])
        if number is None and location.child(name[1]).verdict.level < Level.READ:
            return None
        now = None if number is None else tree.drive.getattr(number)
        if former and not (
            self._has_gone(tree, volume, former) and tree.is_visible(volume.tree_number(former[0]))
        ):
            former = 0, former[1]
        inside = location.path.removeprefix(tree.sandbox_path(tree.scope))
        return _Event(volume, *name, volume.directory + os.fsdecode(inside), now, former, in_place=False)

    def _has_gone(self, tree: drive_tree.DriveTree, volume: Volume, former: Former) -> bool:
        """Only then may the kernel see it replaced, which its own watchers hear of."""
        with contextlib.suppress(errors.Refused):
            return not former[1] and not tree.drive.getattr(volume.tree_number(former[0])).nlink
        return False

    def _act(self, event: _Event) -> None:
        """In the thread. No call follows a symlink, or leaves the mount."""
        assert self.watchers is not None
        server = self._server
        with contextlib.suppress(OSError), contextlib.ExitStack() as opened:
            opened.callback(os.close, root := os.open(self.watchers.mount, os.O_PATH))
            directory = syscalls.open_directory_within(root, event.path, follow_symlinks=False)
            opened.callback(os.close, directory)
            if not event.in_place:
                ends = [(stand_ins.OUTSIDE + b"/name", root), (event.name, directory)]
                (source, source_at), (target, target_at) = ends if event.now else ends[::-1]
                look_up, rename = (functools.partial(each, event) for each in (self._look_up, _rename))
                with (
                    stand_ins.answering(server, {wire.LOOKUP: look_up, wire.RENAME: rename}),
                    contextlib.suppress(FileExistsError),  # someone has looked it up meanwhile
                ):
                    os.rename(source, target, src_dir_fd=source_at, dst_dir_fd=target_at)
                    return
            if event.now:
                file = syscalls.open_within(
                    directory, os.fsdecode(event.name), os.O_NOFOLLOW, follow_symlinks=False
                )
                opened.callback(os.close, file)
                with stand_ins.answering(server, {wire.SETATTR: stand_ins.present_attributes}):
                    syscalls.set_mtime(file, event.now.mtime_ns)

    def _look_up(self, event: _Event, server: Server, request: wire.Request) -> bytes:
        name = request.ino, arguments.name(request)
        is_directory = stat.S_ISDIR(event.now.mode) if event.now else bool(event.former and event.former[1])
        if name == (wire.ROOT, stand_ins.OUTSIDE):
            return stand_ins.made_up_entry(stand_ins.OUTSIDE_INO, is_directory=True)
        if name == (event.directory, event.name):
            event.pretended = True
            if event.former and (ino := event.former[0]) and not is_directory and ino in server.cache.inodes:
                return self._former_entry(event, ino)
        # One end of the rename is there, and the other is not.
        if (request.ino == stand_ins.OUTSIDE_INO) != bool(event.now):
            raise errors.Refused(errno.ENOENT, "no such name")
        self._made += 1
        return stand_ins.made_up_entry(self._made, is_directory=is_directory)

    def _former_entry(self, event: _Event, ino: int) -> bytes:
        inode = event.volume.tree.getattr(event.volume.tree_number(ino), None)
        self._server.track_lookup(ino, inode, event.directory, event.name)
        self._server.cache.remove_name(ino, event.directory, event.name)
        return replies.passing_entry(ino, replace(inode, nlink=1), 0)


def _rename(event: _Event, server: Server, request: wire.Request) -> bytes:
    if not event.pretended:
        raise errors.Refused(errno.EEXIST, "the kernel has the real entry")
    return b""
