"""How the engine fails. Every error carries the errno for a system call and a sentence for a person.

The store's errors are repeated here, so that code which uses a Drive needs only this module.
"""

import errno as codes
from collections.abc import Callable

from sandgate_agent.store.errors import Damaged as Damaged
from sandgate_agent.store.errors import DriveError as DriveError
from sandgate_agent.store.errors import Misconfigured as Misconfigured
from sandgate_agent.store.errors import StoreFull as StoreFull
from sandgate_agent.store.errors import StoreUnavailable as StoreUnavailable
from sandgate_agent.store.errors import UnknownVersion as UnknownVersion


class Refused(DriveError):
    """An ordinary POSIX refusal. Nothing was changed, and nothing is wrong with the Drive."""

    def __init__(self, errno: int, explanation: str) -> None:
        super().__init__(explanation)
        self.errno = errno


class JournalFailed(DriveError):
    """The node's disk failed a read, a write or a flush in the state directory."""


class Fenced(DriveError):
    """Another writer took the Drive. What this one had not published stays in its state directory."""


class DriveInUse(DriveError):
    """The Drive has a writer, whom `holder` names."""

    errno = codes.EBUSY

    def __init__(self, drive: str, holder: str) -> None:
        super().__init__(f"Drive {drive} already has a writer: {holder}")
        self.holder = holder


class StateInUse(DriveError):
    """The state directory belongs to a live process, or to another Drive."""

    errno = codes.EBUSY


class NotFound(DriveError):
    """The store has no such Drive, snapshot or checkpoint."""

    errno = codes.ENOENT


class DriveNotFound(NotFound):
    def __init__(self, drive: str) -> None:
        super().__init__(f"Drive {drive} does not exist in the store")


class SnapshotNotFound(NotFound):
    def __init__(self, snapshot: str) -> None:
        super().__init__(f"snapshot {snapshot} does not exist in the store")


class CheckpointNotFound(NotFound):
    def __init__(self, checkpoint: str) -> None:
        super().__init__(f"checkpoint {checkpoint} does not exist in the store")


class CheckpointExists(DriveError):
    errno = codes.EEXIST

    def __init__(self, checkpoint: str) -> None:
        super().__init__(f"checkpoint {checkpoint} has been taken already")


class NotInTrash(NotFound):
    def __init__(self, drive: str) -> None:
        super().__init__(f"that Drive {drive} is not in the trash; it may have expired")


class ForeignSnapshot(DriveError):
    """A Drive can be restored only to a snapshot of itself."""

    errno = codes.EINVAL


class WouldBlock(Exception):
    """The operation changed nothing, and can be repeated once `wait()` has returned.

    `wait()` blocks, so run it in another thread. It ends within a deadline, and raises the `DriveError`
    that the operation should fail with if waiting did not help. The repeat may block on something else.
    """

    def __init__(self, reason: str, wait: Callable[[], object]) -> None:
        super().__init__(reason)
        self._wait = wait

    def wait(self) -> None:
        self._wait()
