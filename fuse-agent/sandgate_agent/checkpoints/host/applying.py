"""Taking a plan's steps, as root, in a tree that its user may be changing.

Every call either takes one plain name in an open directory and does not follow it, or takes a descriptor.
Nothing that was already there is opened for writing: it is unlinked, and a new file takes its name.
"""

import contextlib
import errno
import os
import stat
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from sandgate_agent.checkpoints.host import content, cursor, restore_plan
from sandgate_agent.checkpoints.model import attributes, mount_points, nodes
from sandgate_agent.drive.base import errors

T = TypeVar("T")
# A directory, as its parent and its name. None is the root. Depth costs no memory this way.
_Directory = tuple["_Directory", bytes] | None


def protected_mounts(root: int, paths: Iterable[bytes]) -> mount_points.MountTree:
    """The mount points to leave alone.

    An ancestor that is not a directory, such as a symlink on the way to a mount, is treated as a mount point
    itself.
    """
    top = mount_points.tree(paths)
    waiting: list[tuple[list[bytes], mount_points.MountTree]] = [([], top)]
    with contextlib.closing(cursor.Cursor(root)) as at:
        while waiting:
            names, level = waiting.pop()
            at.go(names)
            for name, below in level.items():
                with contextlib.suppress(FileNotFoundError):
                    if below and stat.S_ISDIR(os.lstat(name, dir_fd=at.fd).st_mode):
                        waiting.append(([*names, name], below))
                    else:
                        below.clear()
    return top


def apply(root: int, steps: list[restore_plan.Step], contents: Iterator[bytes]) -> None:
    """`contents` has the chunks of the `CREATE` steps, in order."""
    linked = {step.node for step in steps if step.action is restore_plan.Action.LINK}
    with (
        contextlib.closing(cursor.Cursor(root)) as at,
        contextlib.closing(cursor.Cursor(root)) as link_source,
    ):
        applier = _Applier(at, link_source, contents, linked)
        for step in steps:
            depth = len(at.names) - (step.action is restore_plan.Action.LEAVE)
            try:
                applier.take(step)
            except OSError as error:
                path = nodes.show([*at.names[:depth], step.name])
                raise OSError(error.errno, f"{path} cannot be restored: {error.strerror}") from error


class _Applier:
    """Takes steps in the directory `at`. A second cursor finds the first name of a hard link."""

    def __init__(
        self,
        at: cursor.Cursor,
        link_source: cursor.Cursor,
        contents: Iterator[bytes],
        linked: set[nodes.Node],
    ) -> None:
        self._at, self._link_source, self._contents, self._linked = at, link_source, contents, linked
        self._directory: _Directory = None
        self._originals: dict[nodes.Node, tuple[_Directory, bytes, cursor.Identity]] = {}

    def take(self, step: restore_plan.Step) -> None:
        match step.action:
            case restore_plan.Action.REMOVE:
                _remove(self._at, step.name, step.mounts)
            case restore_plan.Action.ENTER:
                self._enter(step.name)
            case restore_plan.Action.LEAVE:
                _set_attributes(cursor.path_of(self._at.fd), step.node)
                if self._directory is not None:
                    self._at.up()
                    self._directory = self._directory[0]
            case restore_plan.Action.CREATE:
                made = (self._write if stat.S_ISREG(step.node.mode) else self._make)(step.name, step.node)
                if step.node in self._linked:
                    self._originals[step.node] = self._directory, step.name, cursor.identity(made)
            case restore_plan.Action.LINK:
                self._link(step.name, step.node)

    def _enter(self, name: bytes) -> None:
        at = self._at
        at.down(name)
        if not at.present:
            at.up()
            with contextlib.suppress(FileNotFoundError):
                os.unlink(name, dir_fd=at.fd)
            os.mkdir(name, 0o700, dir_fd=at.fd)
            at.down(name)
        self._directory = self._directory, name

    def _write(self, name: bytes, node: nodes.Node) -> os.stat_result:
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
        fd = self._replacing(name, lambda folder: os.open(name, flags, 0o600, dir_fd=folder))
        try:
            end = 0
            for chunk in node.chunks:
                data = next(self._contents)
                if len(data) != chunk.length:
                    raise errors.Damaged("the checkpoint is damaged: a chunk is not of the length recorded")
                end = content.write(fd, chunk.number, data)
            if end != node.size:
                os.ftruncate(fd, node.size)
            _set_attributes(fd, node)
            return os.fstat(fd)
        finally:
            os.close(fd)

    def _make(self, name: bytes, node: nodes.Node) -> os.stat_result:
        if stat.S_ISLNK(node.mode):
            self._replacing(name, lambda folder: os.symlink(node.target, name, dir_fd=folder))
        else:
            self._replacing(name, lambda folder: os.mkfifo(name, 0o600, dir_fd=folder))
        with cursor.open_path(self._at.fd, name) as pin:
            info = os.fstat(pin)
            if stat.S_IFMT(info.st_mode) != stat.S_IFMT(node.mode):
                raise _replaced_error()
            _set_attributes(cursor.path_of(pin), node)
        return info

    def _link(self, name: bytes, node: nodes.Node) -> None:
        directory, original, identity = self._originals[node]
        names = []
        while directory is not None:
            directory, folder = directory
            names.append(folder)
        if self._link_source.names != names[::-1]:
            self._link_source.go(names[::-1])
        with cursor.open_path(self._link_source.fd, original) as pin:
            if cursor.identity(os.fstat(pin)) != identity:
                raise _replaced_error()
            self._replacing(name, lambda folder: os.link(cursor.path_of(pin), name, dst_dir_fd=folder))

    def _replacing(self, name: bytes, create: Callable[[int], T]) -> T:
        try:
            return create(self._at.fd)
        except FileExistsError:
            _remove(self._at, name, {})
            return create(self._at.fd)


def _set_attributes(file: int | bytes, node: nodes.Node) -> None:
    # The owner comes first, since changing it clears setuid and capabilities.
    os.chown(file, node.uid, node.gid)
    if not stat.S_ISLNK(node.mode):
        attributes.write(file, node.xattrs)
        os.chmod(file, stat.S_IMODE(node.mode))
    os.utime(file, ns=(node.mtime_ns, node.mtime_ns))


def _remove(at: cursor.Cursor, name: bytes, mounts: mount_points.MountTree) -> None:
    # For each level: the names still to remove, and the mount points among and beneath them.
    stack = [([name], {name: mounts} if mounts else {})]
    while stack:
        waiting, level = stack[-1]
        if not waiting:
            stack.pop()
            if stack:
                emptied = at.names[-1]
                at.up()
                if not level:
                    with contextlib.suppress(FileNotFoundError):
                        os.rmdir(emptied, dir_fd=at.fd)
            continue
        name = waiting.pop()
        if mount_points.is_mount(level, name) or (name not in level and _unlink(at, name)):
            continue
        at.down(name)
        stack.append((at.listing() if at.present else [], level.get(name, {})))


def _unlink(at: cursor.Cursor, name: bytes) -> bool:
    """False for a directory."""
    try:
        os.unlink(name, dir_fd=at.fd)
    except FileNotFoundError:
        pass
    except IsADirectoryError:
        return False
    return True


def _replaced_error() -> OSError:
    return OSError(errno.ESTALE, "something in the container replaced it meanwhile; try again")
