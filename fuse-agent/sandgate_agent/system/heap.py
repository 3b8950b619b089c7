"""Tuning glibc's allocator, which would otherwise keep tens of megabytes of freed packs and chunks.

With another C library, these functions do nothing.
"""

import ctypes

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_libc = ctypes.CDLL(None)


def share() -> None:
    """Make all threads share one arena. Call this before any thread starts."""
    if hasattr(_libc, "mallopt"):
        _libc.mallopt(_M_ARENA_MAX, 1)


def reuse() -> None:
    """Keep the memory of one pack for the next, which saves its page faults. The caller has to `trim`."""
    if hasattr(_libc, "mallopt"):
        _libc.mallopt(_M_MMAP_THRESHOLD, 16 << 20)
        _libc.mallopt(_M_TRIM_THRESHOLD, 64 << 20)


def trim() -> None:
    """Give freed memory back to the system."""
    if hasattr(_libc, "malloc_trim"):
        _libc.malloc_trim(0)
