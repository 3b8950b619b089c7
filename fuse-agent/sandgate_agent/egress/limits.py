"""How much one workspace may ask of its pod's proxy."""

import time

CONNECTIONS = 512
# Each of these is the most at once, and how many more are allowed each second.
NEW_CONNECTIONS = 2000, 500
LOOK_UPS = 2000, 500
NAMES = 4096
HEAD_BYTES = 64 << 10
STREAMS = 100
# For a connection's first message, and for a TLS handshake.
OPENING_SECONDS = 10
# For the whole process.
MEMORY_BYTES = 512 << 20


class Rate:
    """A token bucket."""

    def __init__(self, burst: int, per_second: int) -> None:
        self._burst, self._per_second = burst, per_second
        self._tokens, self._since = float(burst), time.monotonic()

    def take(self) -> bool:
        now = time.monotonic()
        self._tokens = min(self._burst, self._tokens + (now - self._since) * self._per_second)
        self._since = now
        if self._tokens < 1:
            return False
        self._tokens -= 1
        return True
