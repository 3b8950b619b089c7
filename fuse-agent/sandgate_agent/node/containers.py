"""A workspace's running container: finding its first process, and writing system files into it."""

import contextlib
import dataclasses
import os
import pathlib
import posixpath
from collections.abc import Iterable, Mapping

from sandgate import assignment, names, paths
from sandgate_agent.node import linux


@dataclasses.dataclass(frozen=True)
class Container:
    """One start of a workspace. A restarted container is another, with a fresh root file system."""

    pid: int
    started: int
    uid: int
    gid: int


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
            if status[b"NSpid"][-1] == b"1" and mounted in (proc / "mountinfo").read_bytes():
                container = Container(pid, _started(pid), int(status[b"Uid"][0]), int(status[b"Gid"][0]))
                found.append((len(status[b"NSpid"]), container.started, container))
    return min(found, key=lambda each: each[:2])[2] if found else None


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


def _image_root(container: Container) -> int:
    namespace = open_namespace(container, "mnt")
    if namespace is None:
        raise OSError("the container has stopped")
    try:
        return linux.writable_root(namespace)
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
        return linux.open_directory_within(root, path, follow_symlinks=follow)
    above, name = posixpath.split(path)
    if not name:
        raise OSError("its file system is gone")
    parent = _make_directories(root, above, owner, follow=follow)
    try:
        os.mkdir(name, 0o755, dir_fd=parent)
        os.chown(name, owner.uid, owner.gid, dir_fd=parent, follow_symlinks=False)
    finally:
        os.close(parent)
    return linux.open_directory_within(root, path, follow_symlinks=follow)
