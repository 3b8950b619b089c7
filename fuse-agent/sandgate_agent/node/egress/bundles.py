"""The file of authorities that a workspace trusts: its image's, the chart's and its pod's own."""

import contextlib
import os
import pathlib
import re
import stat

from sandgate.egress import trust
from sandgate_agent.node.containers import containers
from sandgate_agent.system import syscalls

# Debian's and Alpine's, Red Hat's, and SUSE's.
_PLACES = "/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/ca-bundle.pem"
_MAX_BYTES = 4 << 20
_CERTIFICATE = re.compile(rb"-----BEGIN CERTIFICATE-----[\w+/=\s]+-----END CERTIFICATE-----")


def write(launcher: pathlib.Path, container: containers.Container, *added: bytes) -> None:
    """An image with no authorities gets the agent's."""
    known = _of_image(container) or pathlib.Path(_PLACES[0]).read_bytes()
    temporary = launcher / f"{trust.BUNDLE}.new"
    temporary.write_bytes(b"\n".join((*_CERTIFICATE.findall(known), *added)))
    temporary.chmod(0o644)
    temporary.rename(launcher / trust.BUNDLE)


def _of_image(container: containers.Container) -> bytes | None:
    # Without its mounts, so that no symlink leads past a path rule or to a secret.
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
        stack.callback(os.close, root := containers.open_root(container))
        for place in _PLACES:
            with contextlib.suppress(OSError):
                stack.callback(os.close, found := syscalls.open_within(root, place))
                # Opening a device or a pipe could do harm, or never return.
                if stat.S_ISREG(os.fstat(found).st_mode):
                    with open(f"/proc/self/fd/{found}", "rb") as file:
                        return file.read(_MAX_BYTES)
    return None
