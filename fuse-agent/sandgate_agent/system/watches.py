"""Which inodes some processes watch with inotify or fanotify."""

import contextlib
import os
import re
from collections.abc import Iterable

_WATCHERS = "anon_inode:inotify", "anon_inode:[fanotify]"
_MARK = re.compile(rb"^(?:inotify wd:\w+|fanotify) ino:([0-9a-f]+) ", re.MULTILINE)


def inodes(pids: Iterable[int]) -> set[int]:
    """By number, of whichever file system. Nothing here waits for one."""
    found: set[int] = set()
    for pid in pids:
        with contextlib.suppress(OSError):
            for fd in os.listdir(f"/proc/{pid}/fd"):
                with contextlib.suppress(OSError):
                    if os.readlink(f"/proc/{pid}/fd/{fd}") in _WATCHERS:
                        with open(f"/proc/{pid}/fdinfo/{fd}", "rb") as file:
                            found.update(int(each, 16) for each in _MARK.findall(file.read()))
    return found
