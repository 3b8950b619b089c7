"""The operator's TLS contexts, from keys that are only in memory."""

import os
import ssl
from collections.abc import Mapping

from sandgate_operator.trust.keys import Keys


def present(context: ssl.SSLContext, material: Mapping[str, bytes], name: str = "operator") -> None:
    """Make the context present the certificate and key of this name."""
    # The ssl module reads a key only from a file. A memfd keeps the key off the disk.
    with open(os.memfd_create("operator.pem"), "wb", buffering=0) as file:
        file.write(material[f"{name}.crt"] + b"\n" + material[f"{name}.key"])
        context.load_cert_chain(f"/proc/self/fd/{file.fileno()}")


def towards_agents(keys: Keys) -> ssl.SSLContext:
    return _client(keys.current, keys.authorities)


def for_rollout_check(keys: Keys) -> ssl.SSLContext:
    """Connects as the rotation's next stage would, so it reaches only agents that are ready for it."""
    return _client(keys.upcoming or keys.current, keys.current["ca.crt"])


def _client(material: Mapping[str, bytes], authorities: bytes) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(cadata=authorities.decode())
    present(context, material)
    return context
