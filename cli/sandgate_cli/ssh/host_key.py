"""The server's key. It belongs to this user and not to a pod, so no resume changes it."""

import contextlib
import os
import pathlib
import tempfile
from collections.abc import Callable

import asyncssh

from sandgate import Error
from sandgate_cli.ssh import config


def load(known_hosts: pathlib.Path) -> asyncssh.SSHKey:
    """Makes it beside `known_hosts` if it is missing. ssh reads that only after the server has spoken."""
    file = known_hosts.with_name("ssh_host_key")
    try:
        file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not file.exists():
            # Of several that start at once, the first one's key stays.
            with contextlib.suppress(FileExistsError):
                _put(asyncssh.generate_private_key("ssh-ed25519").export_private_key(), file, os.link)
        key = asyncssh.read_private_key(file)
        line = b"%b %b" % (config.HOST_KEY_ALIAS.encode(), key.export_public_key())
        if not known_hosts.exists() or known_hosts.read_bytes() != line:
            _put(line, known_hosts, os.replace)
    except OSError as error:
        raise Error(
            f"cannot keep the host key in {file.parent} ({error.strerror}); make it writable"
        ) from error
    except asyncssh.KeyImportError as error:
        raise Error(f"the host key {file} is damaged; delete it, and a new one is made") from error
    return key


def _put(content: bytes, file: pathlib.Path, place: Callable[[str, pathlib.Path], None]) -> None:
    descriptor, temporary = tempfile.mkstemp(dir=file.parent)
    try:
        with open(descriptor, "wb") as stream:
            stream.write(content)
        place(temporary, file)
    finally:
        pathlib.Path(temporary).unlink(missing_ok=True)
