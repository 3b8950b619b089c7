"""Writing a template's system files into a running container."""

import contextlib
import os
import pathlib
import posixpath
from collections.abc import Iterable, Mapping

from sandgate import assignment, paths
from sandgate_agent.node.containers.containers import Container, open_root
from sandgate_agent.system import syscalls


def write(
    container: Container, files: Iterable[assignment.File], *, volumes: Mapping[str, pathlib.Path]
) -> None:
    """Write a workspace's system files, owned by its user.

    `volumes` maps each mount path to the agent's own view of that mount, where the path rules also apply.
    """
    for file in files:
        mount = next((path for path in volumes if paths.contains(path, file.path)), None)
        try:
            root = open_root(container) if mount is None else os.open(volumes[mount], os.O_PATH)
            owner = container.owner_on_node if mount is None else (container.uid, container.gid)
            try:
                # Follow an image's symlinks, but not a Drive's, which anyone may have planted.
                _write_file(root, file.path.removeprefix(mount or ""), file, owner, follow=mount is None)
            finally:
                os.close(root)
        except OSError as error:
            raise OSError(
                f"the system file {file.path} cannot be written: {error.strerror or error}"
            ) from error


def _write_file(root: int, path: str, file: assignment.File, owner: tuple[int, int], *, follow: bool) -> None:
    folder, name = posixpath.split(path)
    parent = _make_directories(root, folder, owner, follow=follow)
    try:
        # Replace what is there rather than open it: it may be a symlink or a device.
        with contextlib.suppress(FileNotFoundError):
            os.unlink(name, dir_fd=parent)
        with open(os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=parent), "wb") as made:
            made.write(file.content.encode())
            os.fchown(made.fileno(), *owner)
            os.fchmod(made.fileno(), file.mode)
    finally:
        os.close(parent)


def _make_directories(root: int, path: str, owner: tuple[int, int], *, follow: bool) -> int:
    with contextlib.suppress(FileNotFoundError):
        return syscalls.open_directory_within(root, path, follow_symlinks=follow)
    above, name = posixpath.split(path)
    if not name:
        raise OSError("its file system is gone")
    parent = _make_directories(root, above, owner, follow=follow)
    try:
        os.mkdir(name, 0o755, dir_fd=parent)
        os.chown(name, *owner, dir_fd=parent, follow_symlinks=False)
    finally:
        os.close(parent)
    return syscalls.open_directory_within(root, path, follow_symlinks=follow)
