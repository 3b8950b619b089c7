"""The operator's TLS contexts, from keys that are only in memory."""

import os
import ssl
from collections.abc import Mapping

from sandgate_operator.trust.keys import Keys


def present(context: ssl.SSLContext, material: Mapping[str, bytes], name: str = "operator") -> None:
    # The ssl module reads a key only from a file; this one never touches a disk.
    with open(os.memfd_create("operator.pem"), "wb", buffering=0) as file:
        file.write(material[f"{name}.crt"] + b"\n" + material[f"{name}.key"])
        context.load_cert_chain(f"/proc/self/fd/{file.fileno()}")


def towards_agents(keys: Keys) -> ssl.SSLContext:
    return _client(keys.current, keys.authorities)


def proving(keys: Keys) -> ssl.SSLContext:
    """As the next stage would connect, so it reaches only an agent that is ready for that stage."""
    return _client(keys.upcoming or keys.current, keys.current["ca.crt"])


def _client(material: Mapping[str, bytes], authorities: bytes) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(cadata=authorities.decode())
    present(context, material)
    return context
