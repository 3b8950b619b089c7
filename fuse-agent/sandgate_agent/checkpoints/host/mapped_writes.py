"""Making sure that a write through a shared mapping moves a file's times, so that the stat cache sees it."""

import ctypes

from sandgate_agent.system import disk

_libc = ctypes.CDLL(None)

_EXT4, _XFS = 0xEF53, 0x58465342


def are_noticed(fd: int) -> bool:
    """Whether this file system is known to move a file's times at the first write after `write_back`."""
    info = (ctypes.c_long * 32)()
    return _libc.fstatfs(fd, info) == 0 and info[0] in (_EXT4, _XFS)


def write_back(fd: int) -> bool:
    """Start writing the file's dirty pages, which makes them read-only in every mapping."""
    return disk.start_writing(fd, wait_first=True)
