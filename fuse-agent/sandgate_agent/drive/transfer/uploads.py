"""Uploading packs while the next ones are being filled."""

import threading
from collections.abc import Callable

from sandgate_agent.drive.base import errors

MAX_PARALLEL = 4


class UploadSlots:
    """Limits one Drive's parallel uploads, and so their memory. Those of a failed attempt count too."""

    def __init__(self, max_limit: int = MAX_PARALLEL) -> None:
        self.changed = threading.Condition()
        self.busy = 0
        self.limit = self.max_limit = max_limit

    def wait_until_idle(self) -> None:
        """Wait for the uploads under way, each of which has a deadline."""
        with self.changed:
            self.changed.wait_for(lambda: not self.busy)


class Batch:
    """The packs of one attempt. After one has failed, `send` and `wait` raise its error."""

    def __init__(self, slots: UploadSlots, upload: Callable[[bytes, bytes], None]) -> None:
        self._slots, self._upload = slots, upload
        self._sent = self._done = 0
        self._failure: BaseException | None = None

    def send(self, pack: bytes, data: bytes) -> None:
        """Blocks while every slot is busy."""
        slots = self._slots
        with slots.changed:
            self._await(lambda: slots.busy < slots.limit)
            try:
                threading.Thread(
                    target=self._run, args=(pack, data), name="drive-upload", daemon=True
                ).start()
            except RuntimeError as error:
                raise errors.StoreUnavailable(f"cannot start an upload: {error}") from error
            slots.busy += 1
            self._sent += 1

    def wait(self) -> None:
        """Returns once every pack is in the store."""
        with self._slots.changed:
            self._await(lambda: self._done == self._sent)
            if self._sent:
                self._slots.limit = self._slots.max_limit

    def _await(self, ready: Callable[[], bool]) -> None:
        self._slots.changed.wait_for(lambda: self._failure is not None or ready())
        if self._failure is not None:
            raise self._failure

    def _run(self, pack: bytes, data: bytes) -> None:
        slots = self._slots
        try:
            self._upload(pack, data)
        except BaseException as error:
            with slots.changed:
                self._failure = self._failure or error
                # On a slow link, uploads that share it can all miss a deadline that each would meet alone.
                slots.limit = 1
        finally:
            with slots.changed:
                slots.busy -= 1
                self._done += 1
                slots.changed.notify_all()
