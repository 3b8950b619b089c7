"""Getting one frozen memtable into the store, across failures."""

import time

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head, ownership
from sandgate_agent.drive.tree import commits
from sandgate_agent.drive.tree.view import View


class Publication:
    """A frozen view, and the journal segments up to `segment`, on their way to `head`."""

    def __init__(
        self, location: head.DriveLocation, view: View, *, token: str, epoch: int, segment: int
    ) -> None:
        self._location, self._token, self._epoch = location, token, epoch
        self.view, self.segment = view, segment
        # After any answer from the store the commit may be in `head`, so every retry offers the same one.
        self.commit: head.Commit | None = None
        self.cancelled = False
        self.sweep = 0

    def attempt(self) -> head.Commit:
        try:
            return self._attempt()
        except ownership.OvertakenByCollector:  # routine, so it is reported only if it happens twice running
            return self._attempt()

    def _attempt(self) -> head.Commit:
        location = self._location
        if self.commit is None:
            self.sweep = ownership.require_writer(location.read_head(), str(location), self._token)[0].sweep
            self.commit = self._build()
        commit = self.commit

        def decide(old: head.Head | None) -> head.Head:
            # The state directory's next owner has the same token, so the token cannot stop this writer.
            if self.cancelled:
                raise errors.StoreUnavailable("publishing was stopped")
            return ownership.publish(
                old, str(location), self._token, base=self.view.commit, commit=commit, sweep=self.sweep
            )

        try:
            # `head` moves last: dying earlier leaves garbage, never a reference to something missing.
            location.update_head(decide)
        except ownership.OvertakenByCollector:
            self.commit = None
            raise
        return commit

    def _build(self) -> head.Commit:
        self.view.source.sent.clear()
        try:
            return commits.build(self.view, epoch=self._epoch, segment=self.segment, now=time.time_ns())
        except errors.StoreFull:
            # Otherwise the packs of each failed attempt would use up any space that was freed.
            self.view.source.delete_sent()
            raise
