"""Uploading packs while the next ones are being filled."""

import threading
from collections.abc import Callable

from sandgate_agent.drive.base import errors

WIDTH = 4


class Lanes:
    """Bounds one Drive's uploads, and so their memory, counting those that a failed attempt left running."""

    def __init__(self, most: int = WIDTH) -> None:
        self.changed = threading.Condition()
        self.busy = 0
        self.width = self.most = most

    def settle(self) -> None:
        """Wait for the uploads under way, each of which has a deadline."""
        with self.changed:
            self.changed.wait_for(lambda: not self.busy)


class Batch:
    """The packs of one attempt. After one has failed, `send` and `wait` raise its error."""

    def __init__(self, lanes: Lanes, upload: Callable[[bytes, bytes], None]) -> None:
        self._lanes, self._upload = lanes, upload
        self._sent = self._done = 0
        self._failure: BaseException | None = None

    def send(self, pack: bytes, data: bytes) -> None:
        """Blocks while every lane is busy."""
        lanes = self._lanes
        with lanes.changed:
            self._await(lambda: lanes.busy < lanes.width)
            try:
                threading.Thread(
                    target=self._run, args=(pack, data), name="drive-upload", daemon=True
                ).start()
            except RuntimeError as error:
                raise errors.StoreUnavailable(f"cannot start an upload: {error}") from error
            lanes.busy += 1
            self._sent += 1

    def wait(self) -> None:
        """Returns once every pack is in the store."""
        with self._lanes.changed:
            self._await(lambda: self._done == self._sent)
            if self._sent:
                self._lanes.width = self._lanes.most

    def _await(self, ready: Callable[[], bool]) -> None:
        self._lanes.changed.wait_for(lambda: self._failure is not None or ready())
        if self._failure is not None:
            raise self._failure

    def _run(self, pack: bytes, data: bytes) -> None:
        lanes = self._lanes
        try:
            self._upload(pack, data)
        except BaseException as error:
            with lanes.changed:
                self._failure = self._failure or error
                # On a slow link, uploads that share it can all miss a deadline that each would meet alone.
                lanes.width = 1
        finally:
            with lanes.changed:
                lanes.busy -= 1
                self._done += 1
                lanes.changed.notify_all()
