"""The agent's certificate and the authorities that it trusts, as its Secret's volume has them."""

import logging
import pathlib
import ssl

from sandgate import tls

logger = logging.getLogger(__name__)


class Credentials:
    """The server's TLS context. `reload` swaps in renewed keys without closing the port."""

    def __init__(self, volume: pathlib.Path) -> None:
        self._volume = volume
        self._loaded: pathlib.Path | None = None
        self.context = tls.Replaceable(ssl.PROTOCOL_TLS_SERVER)
        self._load()

    def reload(self) -> None:
        try:
            self._load()
        except OSError as error:
            logger.warning("The new keys cannot be loaded, so the last ones stay in use: %r", error)

    def _load(self) -> None:
        # The kubelet puts each update in a new directory. Resolving the link once means that all three files
        # come from the same update.
        keys = (self._volume / "agent.crt").resolve().parent
        if keys != self._loaded:
            fresh = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            fresh.verify_mode = ssl.CERT_REQUIRED
            fresh.load_cert_chain(keys / "agent.crt", keys / "agent.key")
            fresh.load_verify_locations(keys / "ca.crt")
            self.context.current, self._loaded = fresh, keys
