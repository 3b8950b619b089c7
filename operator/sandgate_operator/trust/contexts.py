"""The operator's TLS contexts, from keys that are only in memory."""

import os
import ssl
from collections.abc import Mapping
from typing import Self

from sandgate import tls
from sandgate_operator.trust.keys import Keys


def present(context: ssl.SSLContext, material: Mapping[str, bytes], name: str = "operator") -> None:
    """Make the context present the certificate and key of this name."""
    # The ssl module reads a key only from a file. A memfd keeps the key off the disk.
    with open(os.memfd_create("operator.pem"), "wb", buffering=0) as file:
        file.write(material[f"{name}.crt"] + b"\n" + material[f"{name}.key"])
        context.load_cert_chain(f"/proc/self/fd/{file.fileno()}")


class Server(tls.Replaceable):
    """A server's context, which is made afresh at each change."""

    def __new__(cls, *, clients: ssl.VerifyMode = ssl.CERT_NONE) -> Self:
        return super().__new__(cls, ssl.PROTOCOL_TLS_SERVER)

    def __init__(self, *, clients: ssl.VerifyMode = ssl.CERT_NONE) -> None:
        self._verify_mode = clients
        self._rebuild(None, "")

    def present(self, material: Mapping[str, bytes], name: str = "operator") -> None:
        self._rebuild((material, name), self._authorities)

    def trust(self, authorities: str) -> None:
        """Accept client certificates of these authorities, and of no earlier one."""
        if authorities != self._authorities:
            self._rebuild(self._identity, authorities)

    def trusts_all_of(self, earlier: ssl.SSLContext) -> bool:
        if earlier is self.current:
            return True
        return set(earlier.get_ca_certs(binary_form=True)) <= set(self.current.get_ca_certs(binary_form=True))

    def _rebuild(self, identity: tuple[Mapping[str, bytes], str] | None, authorities: str) -> None:
        """If this fails, nothing has changed."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.verify_mode = self._verify_mode
        if identity:
            present(context, *identity)
        if authorities:
            context.load_verify_locations(cadata=authorities)
        self.current, self._identity, self._authorities = context, identity, authorities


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
