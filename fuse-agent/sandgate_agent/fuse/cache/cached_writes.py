"""The worker's record of files whose writes the kernel gathers. `write_cache` and `resizing` keep it."""

import trio


class CachedWrites:
    """All of it is by the kernel's inode numbers."""

    def __init__(self) -> None:
        # Files whose size in the kernel is being put right. Each leaves when a program truncates it.
        self.resizing: set[int] = set()
        self.resizing_turn = trio.Lock()
        # Those that are a reader's or lost a write, and until when opening one or asking its size waits.
        self.held_back: dict[int, float] = {}
        # By file, the errnos of its cached writes since the last that was taken.
        self.refusals: dict[int, list[int]] = {}
        # Files that are open to be read and written in place, and whether one has lost a cached write.
        self.mappable: dict[int, bool] = {}
