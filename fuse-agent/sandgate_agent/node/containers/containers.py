"""Finding a workspace's running container, and opening its namespaces and its root file system."""

import contextlib
import dataclasses
import os
import pathlib
import re
import signal
from collections.abc import Iterable, Iterator

from sandgate import checkpoints, names
from sandgate_agent.checkpoints.model import sources
from sandgate_agent.system import descriptors, id_maps, syscalls

_MAX_HOME_BYTES = 1024
SCRIPTS = "/etc/sandbox.d"
# For a user namespace, containerd mounts the layers in a new folder each time. Only if their numbers follow
# do they still say which image this is.
_MAPPED_LAYERS = re.compile(rb"ovl-idmapped\d+(?=/\d+/fs)")


class NoOverlay(OSError):
    """The container's root is not an overlayfs mount, so it cannot be checkpointed."""


@dataclasses.dataclass(frozen=True)
class Root:
    """A container's mounts, as its runtime made them. The layers' paths are as the runtime sees them."""

    upper: bytes | None
    lower: bytes | None
    mount_points: frozenset[bytes]

    @classmethod
    def parse(cls, mountinfo: bytes) -> "Root":
        rows = [line.split(b" ") for line in mountinfo.splitlines()]
        overlays = [row[-1] for row in rows if row[4] == b"/" and row[-3] == b"overlay"]
        pairs = (option.partition(b"=") for options in overlays[-1:] for option in options.split(b","))
        layers = [(key, _unescaped(value)) for key, _, value in pairs]
        lower = b":".join(value for key, value in layers if key.startswith(b"lowerdir"))
        lower = _MAPPED_LAYERS.sub(b"", lower)
        points = frozenset(_unescaped(row[4]) for row in rows) - {b"/"}
        return cls(dict(layers).get(b"upperdir"), lower or None, points)


def _unescaped(text: bytes) -> bytes:
    return re.sub(rb"\\([0-7]{3})", lambda match: bytes([int(match[1], 8)]), text)


@dataclasses.dataclass(frozen=True)
class Container:
    """One run of a workspace. A restarted container is a different one, with a fresh root file system.

    It is saved in the pod state, as `Root` is, so the names of their fields are a format.
    """

    pid: int
    started: int
    # Its user and group, as it knows them. Its volumes have these ids, and its root those of `owner_on_node`.
    uid: int
    gid: int
    # The id of the runtime's process that watches the container.
    parent: int = dataclasses.field(compare=False)
    root: Root = dataclasses.field(compare=False)
    # False only if it certainly had no folder of scripts when it started.
    has_scripts: bool = dataclasses.field(default=True, compare=False)
    # None if it has no user namespace of its own.
    ids: id_maps.IdMaps | None = dataclasses.field(default=None, compare=False)

    @property
    def owner_on_node(self) -> tuple[int, int]:
        if self.ids is None:
            return self.uid, self.gid
        return self.ids.users.outside(self.uid), self.ids.groups.outside(self.gid)


def find(processes: Iterable[int], launcher_directory: pathlib.Path) -> Container | None:
    """The container in which this launcher directory is mounted, if one of these processes is its first."""
    # The mount table gives a source relative to the root of its file system, so only the end of the path can
    # be compared.
    mounted = f"/{'/'.join(launcher_directory.parts[-4:])} {names.LAUNCHER_PATH} ".encode()
    found = []
    for pid in processes:
        with contextlib.suppress(OSError):
            proc = pathlib.Path(f"/proc/{pid}")
            lines = (proc / "status").read_bytes().split(b"\n")
            status = {line.partition(b":")[0]: line.split()[1:] for line in lines}
            if status[b"NSpid"][-1] == b"1" and mounted in (mounts := (proc / "mountinfo").read_bytes()):
                uid, gid, parent = (int(status[field][0]) for field in (b"Uid", b"Gid", b"PPid"))
                if ids := id_maps.of_process(pid):
                    uid, gid = ids.users.inside(uid), ids.groups.inside(gid)
                container = Container(
                    pid, _start_time(pid), uid, gid, parent, Root.parse(mounts), _has_scripts(pid), ids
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


def _start_time(pid: int) -> int:
    """When the process started. With its id, this identifies it even after the id is reused."""
    return int(pathlib.Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[19])


def open_namespace(container: Container, kind: str) -> int | None:
    """Open one of the container's namespaces. None if it has stopped, even if its process id was reused."""
    with contextlib.ExitStack() as on_failure, contextlib.suppress(FileNotFoundError, ProcessLookupError):
        namespace = os.open(f"/proc/{container.pid}/ns/{kind}", os.O_RDONLY)
        on_failure.callback(os.close, namespace)
        if _start_time(container.pid) == container.started:
            on_failure.pop_all()
            return namespace
    return None


def is_alive(container: Container) -> bool:
    namespace = open_namespace(container, "mnt")
    if namespace is not None:
        os.close(namespace)
    return namespace is not None


def send_signal(container: Container, number: int) -> None:
    """Signal its first process. Raises OSError if it has stopped, even if its process id was reused."""
    with contextlib.suppress(FileNotFoundError, ProcessLookupError):
        process = os.pidfd_open(container.pid)
        try:
            if _start_time(container.pid) == container.started:
                signal.pidfd_send_signal(process, number)
                return
        finally:
            os.close(process)
    raise OSError("the container has stopped")


async def until_stopped(container: Container) -> None:
    with contextlib.suppress(FileNotFoundError, ProcessLookupError):
        process = os.pidfd_open(container.pid)
        try:
            if _start_time(container.pid) == container.started:
                await descriptors.until_readable(process)
        finally:
            os.close(process)


def kill_others(container: Container, among: Iterable[int]) -> bool:
    """Kill those of these processes that are in the container, but its first. Returns whether any was."""
    found = False
    for pid in among:
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            if pid != container.pid and os.path.samefile(
                f"/proc/{pid}/ns/pid", f"/proc/{container.pid}/ns/pid"
            ):
                found = is_alive(container)
                if found:
                    os.kill(pid, signal.SIGKILL)
    return found


def host_pid(container: Container, inner_pid: int, *, among: Iterable[int]) -> int | None:
    """Which of these processes has that id in the container."""
    depth = len(_namespace_pids(container.pid))
    # The process is new, and new ones mostly have the highest ids.
    candidates = sorted(among, reverse=True)
    return next((pid for pid in candidates if _namespace_pids(pid)[depth - 1 :] == [inner_pid]), None)


def _namespace_pids(pid: int) -> list[int]:
    """A process's id in each of its PID namespaces, from ours inwards. Empty if it has gone."""
    with contextlib.suppress(OSError):
        status = pathlib.Path(f"/proc/{pid}/status").read_bytes()
        return list(map(int, status.partition(b"\nNSpid:")[2].partition(b"\n")[0].split()))
    return []


def home_of(container: Container) -> checkpoints.Home | None:
    """The runtime gives its first process the `HOME` of the pod, the image or the user's entry in passwd."""
    with contextlib.suppress(OSError, UnicodeDecodeError):
        variables = pathlib.Path(f"/proc/{container.pid}/environ").read_bytes().split(b"\0")
        for path in (
            each[5:] for each in variables if each.startswith(b"HOME=/") and len(each) < _MAX_HOME_BYTES
        ):
            return checkpoints.Home(os.path.normpath(path.decode()), container.uid, container.gid)
    return None


def working_directory(container: Container) -> str | None:
    """The image's working directory, which the launcher never leaves."""
    with contextlib.suppress(OSError):
        return os.readlink(b"/proc/%d/cwd" % container.pid).decode(errors="backslashreplace")
    return None


@contextlib.contextmanager
def overlay(container: Container) -> Iterator[sources.Overlay | None]:
    """Open the container's overlay for a checkpoint. Yields None if the container has stopped."""
    if container.root.upper is None:
        raise NoOverlay("This node's container runtime does not use overlayfs, which checkpoints need.")
    with contextlib.ExitStack() as stack:
        try:
            merged = open_root(container)
            stack.callback(os.close, merged)
            upper = os.open(b"/proc/%d/root/%s" % (container.parent, container.root.upper), os.O_PATH)
            stack.callback(os.close, upper)
            found = sources.Overlay(upper, merged, container.root.mount_points, container.ids)
        except OSError:
            if is_alive(container):
                raise
        # Check again after opening: while the container lives so does its parent, so the parent's id cannot
        # have been reused.
        yield found if is_alive(container) else None


def open_root(container: Container) -> int:
    """Open its root file system for writing, without the mounts on it."""
    namespace = open_namespace(container, "mnt")
    if namespace is None:
        raise OSError("the container has stopped")
    try:
        return syscalls.writable_root(namespace)
    finally:
        os.close(namespace)
