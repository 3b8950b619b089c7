"""The settings that lead ssh to the server, and the host names that they match."""

import os
import pathlib
import re
import shlex
import subprocess
from collections.abc import Sequence

from sandgate import Error

SUFFIX = ".sandgate"
# The user name chooses the workspace. This one means the first, unless a workspace has it.
DEFAULT_USER = "default"
HOST_KEY_ALIAS = "sandgate"

_HOST = re.compile(r"([a-z0-9][a-z0-9.-]*)\.([a-z0-9][a-z0-9-]*)" + re.escape(SUFFIX))


def host(sandbox: str, namespace: str) -> str:
    parse_host(name := f"{sandbox}.{namespace}{SUFFIX}")
    return name


def parse_host(name: str) -> tuple[str, str]:
    """The Sandbox and its namespace."""
    if not (found := _HOST.fullmatch(name.lower())):
        raise Error(f"{name[:300]!r} names no Sandbox; write NAME.NAMESPACE{SUFFIX}")
    return found[1], found[2]


def settings(proxy: Sequence[str], known_hosts: pathlib.PurePath) -> list[str]:
    """`proxy` is the command that serves the host that is added to it."""
    if not all(each.isprintable() for each in (*proxy, str(known_hosts))):
        raise Error("a path or a name holds a control character, which ssh cannot take; rename it")
    words = [each.replace("%", "%%") for each in proxy]
    line = f'{subprocess.list2cmdline(words)} "%h"' if os.name == "nt" else f"{shlex.join(words)} '%h'"
    file = known_hosts.as_posix().replace("%", "%%").replace("\\", "\\\\").replace('"', '\\"')
    return [
        f"ProxyCommand {line}",
        f"User {DEFAULT_USER}",
        f"HostKeyAlias {HOST_KEY_ALIAS}",
        f'UserKnownHostsFile "{file}"',
        "StrictHostKeyChecking yes",
        "UpdateHostKeys no",
        # The connection never leaves this machine.
        "Compression no",
        "Ciphers ^aes128-gcm@openssh.com",
        # These come before a `Host *` that turns them on, since a Sandbox runs what nobody has reviewed.
        "ForwardAgent no",
        "ForwardX11 no",
    ]


def block(lines: Sequence[str]) -> str:
    # A repository's submodule can name any host, and a quote would end the one around it.
    return "\n  ".join([f'Host *{SUFFIX} "!*\'*"', *lines]) + "\n"
