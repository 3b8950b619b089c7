"""What the kernel must be asked before a file's times can vouch for its content."""

import ctypes

_libc = ctypes.CDLL(None)
_libc.sync_file_range.argtypes = ctypes.c_int, ctypes.c_int64, ctypes.c_int64, ctypes.c_uint

_EXT4, _XFS = 0xEF53, 0x58465342
_WAIT_BEFORE, _WRITE = 1, 2


def notices_mapped_stores(fd: int) -> bool:
    """Whether this file system is known to move a file's times at the first store after `write_back`."""
    facts = (ctypes.c_long * 32)()
    return _libc.fstatfs(fd, facts) == 0 and facts[0] in (_EXT4, _XFS)


def write_back(fd: int) -> bool:
    """Start writing the file's dirty pages, which makes them read-only in every mapping."""
    return bool(_libc.sync_file_range(fd, 0, 0, _WAIT_BEFORE | _WRITE) == 0)
