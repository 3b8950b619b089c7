"""Which Drive to open, and how."""

from typing import Literal

import msgspec

from sandgate_agent.system import disk_space

Durability = Literal["Node", "Store"]


class Options(msgspec.Struct, frozen=True, kw_only=True):
    """The arguments of `opening.open_drive`."""

    store_url: str
    namespace: str
    name: str
    state_dir: str  # one for each writer, made if missing; a reader does not touch it
    cache_dir: str  # any number of Drives and processes may share one
    cache_limit: int = 1 << 30
    journal_limit: int = 1 << 30
    disk_reserve: float = disk_space.RESERVE  # the share of the journal's disk that must stay free
    private: bool = False  # a `file://` store that only its writers collect, and that keeps no trash
    low_memory: bool = False  # keep less in memory, for a process that has many Drives open
    writable: bool = True
    holder: str = "an unnamed writer"  # how a second writer is told who has the Drive
    born: int | None = None  # if given, a later Drive of the same name is not found
    take_over: bool = False
    sandbox_uid: str | None = None  # whose marks get the state in which the Drive is found
    quota: int | None = None
    durability: Durability = "Node"
    # Set this if the mount outlived the last writer. Otherwise unlinked files that it had open are deleted.
    keep_orphans: bool = False
    timeout: float = 30.0  # seconds that one wait for the store or for journal space may take
    publish_delay: float = 0.5  # seconds for which changes gather before they are published
    poll_interval: float = 0.5  # seconds between a reader's reads of `head`
