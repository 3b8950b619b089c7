"""A workspace's running container: its first process, its root, and writing system files into it."""

import contextlib
import dataclasses
import os
import pathlib
import posixpath
import re
from collections.abc import Iterable, Iterator, Mapping

from sandgate import assignment, names, paths
from sandgate_agent.checkpoints.model import sources
from sandgate_agent.system import syscalls

SCRIPTS = "/etc/sandbox.d"


class NoOverlay(OSError):
    pass


@dataclasses.dataclass(frozen=True)
class Root:
    """A container's mounts, as its runtime made them. The paths of the layers are the runtime's."""

    upper: bytes | None
    lower: bytes | None
    mount_points: frozenset[bytes]

    @classmethod
    def of(cls, mountinfo: bytes) -> "Root":
        rows = [line.split(b" ") for line in mountinfo.splitlines()]
        overlays = [row[-1] for row in rows if row[4] == b"/" and row[-3] == b"overlay"]
        pairs = (option.partition(b"=") for options in overlays[-1:] for option in options.split(b","))
        layers = [(key, _unescaped(value)) for key, _, value in pairs]
        lower = b":".join(value for key, value in layers if key.startswith(b"lowerdir"))
        points = frozenset(_unescaped(row[4]) for row in rows) - {b"/"}
        return cls(dict(layers).get(b"upperdir"), lower or None, points)


def _unescaped(text: bytes) -> bytes:
    return re.sub(rb"\\([0-7]{3})", lambda match: bytes([int(match[1], 8)]), text)


@dataclasses.dataclass(frozen=True)
class Container:
    """One start of a workspace. A restarted container is another, with a fresh root file system."""

    pid: int
    started: int
    uid: int
    gid: int
    # Of the runtime's process that watches it.
    parent: int = dataclasses.field(compare=False)
    root: Root = dataclasses.field(compare=False)
    # False only if it surely had no folder of scripts as it started.
    has_scripts: bool = dataclasses.field(default=True, compare=False)


def find(processes: Iterable[int], launcher_directory: pathlib.Path) -> Container | None:
    """The first process of the container in which this launcher directory is mounted."""
    # The mount table gives the source from the root of its file system, so only its tail is known.
    mounted = f"/{'/'.join(launcher_directory.parts[-4:])} {names.LAUNCHER_PATH} ".encode()
    found = []
    for pid in processes:
        with contextlib.suppress(OSError):
            proc = pathlib.Path(f"/proc/{pid}")
            lines = (proc / "status").read_bytes().split(b"\n")
            status = {line.partition(b":")[0]: line.split()[1:] for line in lines}
            if status[b"NSpid"][-1] == b"1" and mounted in (mounts := (proc / "mountinfo").read_bytes()):
                uid, gid, parent = (int(status[field][0]) for field in (b"Uid", b"Gid", b"PPid"))
                container = Container(
                    pid, _started(pid), uid, gid, parent, Root.of(mounts), _has_scripts(pid)
                )
                found.append((len(status[b"NSpid"]), container.started, container))
    return min(found, key=lambda each: each[:2])[2] if found else None


def _has_scripts(pid: int) -> bool:
    root = os.open(f"/proc/{pid}/root", os.O_PATH)
    try:
        os.close(syscalls.open_directory_within(root, SCRIPTS, follow_symlinks=False))
    except OSError as error:
        return not isinstance(error, FileNotFoundError)
    finally:
        os.close(root)
    return True


def _started(pid: int) -> int:
    return int(pathlib.Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[19])


def write_files(
    container: Container, files: Iterable[assignment.File], *, volumes: Mapping[str, pathlib.Path]
) -> None:
    """`volumes` has the agent's own way to each mount path, on which the path rules hold as well."""
    for file in files:
        mount = next((path for path in volumes if paths.contains(path, file.path)), None)
        try:
            root = _image_root(container) if mount is None else os.open(volumes[mount], os.O_PATH)
            try:
                # An image's symlinks are its author's. A Drive's are anyone's.
                _write(root, file.path.removeprefix(mount or ""), file, container, follow=mount is None)
            finally:
                os.close(root)
        except OSError as error:
            raise OSError(
                f"the system file {file.path} cannot be written: {error.strerror or error}"
            ) from error


def open_namespace(container: Container, kind: str) -> int | None:
    """None if the container has stopped, even if its process id has been reused."""
    with contextlib.ExitStack() as unless_kept, contextlib.suppress(FileNotFoundError, ProcessLookupError):
        namespace = os.open(f"/proc/{container.pid}/ns/{kind}", os.O_RDONLY)
        unless_kept.callback(os.close, namespace)
        if _started(container.pid) == container.started:
            unless_kept.pop_all()
            return namespace
    return None


def is_alive(container: Container) -> bool:
    namespace = open_namespace(container, "mnt")
    if namespace is not None:
        os.close(namespace)
    return namespace is not None


@contextlib.contextmanager
def overlay(container: Container) -> Iterator[sources.Overlay | None]:
    """None if the container has stopped."""
    if container.root.upper is None:
        raise NoOverlay("This node's container runtime does not use overlayfs, which checkpoints need.")
    with contextlib.ExitStack() as stack:
        try:
            merged = _image_root(container)
            stack.callback(os.close, merged)
            upper = os.open(b"/proc/%d/root/%s" % (container.parent, container.root.upper), os.O_PATH)
            stack.callback(os.close, upper)
            found = sources.Overlay(upper, merged, container.root.mount_points)
        except OSError:
            if is_alive(container):
                raise
        # While it lives, so does its parent, whose id then cannot have been reused.
        yield found if is_alive(container) else None


def _image_root(container: Container) -> int:
    namespace = open_namespace(container, "mnt")
    if namespace is None:
        raise OSError("the container has stopped")
    try:
        return syscalls.writable_root(namespace)
    finally:
        os.close(namespace)


def _write(root: int, path: str, file: assignment.File, owner: Container, *, follow: bool) -> None:
    folder, name = posixpath.split(path)
    parent = _make_directories(root, folder, owner, follow=follow)
    try:
        # Never open what is there: it may be a symlink or a device.
        with contextlib.suppress(FileNotFoundError):
            os.unlink(name, dir_fd=parent)
        with open(os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=parent), "wb") as made:
            made.write(file.content.encode())
            os.fchown(made.fileno(), owner.uid, owner.gid)
            os.fchmod(made.fileno(), file.mode)
    finally:
        os.close(parent)


def _make_directories(root: int, path: str, owner: Container, *, follow: bool) -> int:
    with contextlib.suppress(FileNotFoundError):
        return syscalls.open_directory_within(root, path, follow_symlinks=follow)
    above, name = posixpath.split(path)
    if not name:
        raise OSError("its file system is gone")
    parent = _make_directories(root, above, owner, follow=follow)
    try:
        os.mkdir(name, 0o755, dir_fd=parent)
        os.chown(name, owner.uid, owner.gid, dir_fd=parent, follow_symlinks=False)
    finally:
        os.close(parent)
    return syscalls.open_directory_within(root, path, follow_symlinks=follow)
