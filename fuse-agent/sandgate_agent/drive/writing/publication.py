"""Getting one frozen layer into the store, across failures."""

import time

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head, ownership
from sandgate_agent.drive.tree import commits
from sandgate_agent.drive.tree.view import View


class Publication:
    """A frozen view, and the journal segments up to `segment`, on their way to `head`."""

    def __init__(
        self, place: head.DriveLocation, view: View, *, token: str, epoch: int, segment: int
    ) -> None:
        self._place, self._token, self._epoch = place, token, epoch
        self.view, self.segment = view, segment
        # Once built, the commit may be in `head` whatever the store answers, so every retry offers the same.
        self.commit: head.Commit | None = None
        self.cancelled = False
        self.sweep = 0

    def attempt(self) -> head.Commit:
        try:
            return self._attempt()
        except ownership.Swept:  # routine, so not worth reporting unless it happens again
            return self._attempt()

    def _attempt(self) -> head.Commit:
        place = self._place
        if self.commit is None:
            self.sweep = ownership.check(place.read_head(), str(place), self._token)[0].sweep
            self.commit = self._build()
        commit = self.commit

        def decide(old: head.Head | None) -> head.Head:
            # The state directory's next owner has the same token, so the token cannot stop this writer.
            if self.cancelled:
                raise errors.StoreUnavailable("publishing was stopped")
            return ownership.publish(
                old, str(place), self._token, base=self.view.commit, commit=commit, sweep=self.sweep
            )

        try:
            # `head` moves last: dying earlier leaves garbage, never a reference to something missing.
            place.update_head(decide)
        except ownership.Swept:
            self.commit = None
            raise
        return commit

    def _build(self) -> head.Commit:
        self.view.source.sent.clear()
        try:
            return commits.build(self.view, epoch=self._epoch, segment=self.segment, now=time.time_ns())
        except errors.StoreFull:
            # Or the leavings of each attempt would take whatever space had come back.
            self.view.source.take_back()
            raise
