"""What the kernel must be asked before a file's times can vouch for its content."""

import ctypes

from sandgate_agent.system import disk

_libc = ctypes.CDLL(None)

_EXT4, _XFS = 0xEF53, 0x58465342


def notices_mapped_stores(fd: int) -> bool:
    """Whether this file system is known to move a file's times at the first store after `write_back`."""
    facts = (ctypes.c_long * 32)()
    return _libc.fstatfs(fd, facts) == 0 and facts[0] in (_EXT4, _XFS)


def write_back(fd: int) -> bool:
    """Start writing the file's dirty pages, which makes them read-only in every mapping."""
    return disk.start_writing(fd, wait_first=True)
