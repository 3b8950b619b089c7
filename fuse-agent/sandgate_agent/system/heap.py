"""glibc's allocator, which would keep tens of megabytes of freed packs and chunks. Elsewhere, nothing."""

import ctypes

_M_ARENA_MAX = -8
_libc = ctypes.CDLL(None)


def share() -> None:
    """Call before threads start, or each keeps an arena of its own."""
    if hasattr(_libc, "mallopt"):
        _libc.mallopt(_M_ARENA_MAX, 1)


def trim() -> None:
    if hasattr(_libc, "malloc_trim"):
        _libc.malloc_trim(0)
