"""A TLS context that can stop trusting an authority."""

import ssl
from typing import Any


class Replaceable(ssl.SSLContext):
    """Each new connection gets `current`. A context cannot unload an authority, nor forget its sessions."""

    current: ssl.SSLContext

    def wrap_bio(self, *arguments: Any, **options: Any) -> ssl.SSLObject:
        return self.current.wrap_bio(*arguments, **options)
