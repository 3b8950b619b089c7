"""A whole copy into or out of a Drive: where things go, and going on after an interruption."""

import dataclasses
import os
from collections.abc import Sequence
from typing import IO

from sandgate.client._drive_files import pace, pull, push, unfinished, upload
from sandgate.client._drive_files.remote import Remote
from sandgate.client._files import ends, paths, plan
from sandgate.client._files.counts import Counts
from sandgate.client._text import Text


class Copy:
    def __init__(
        self,
        remote: Remote,
        near: Sequence[Text],
        far: Sequence[paths.Place],
        *,
        upward: bool,
        exactly: bool | None,
        resumable: bool,
    ) -> None:
        """`near` are the local paths. A `resumable` copy leaves a note until it is finished."""
        self._remote, self._upward, self._note = remote, upward, None
        if upward:
            sources = [ends.local_source(each) for each in near]
            target = ends.remote_target(far[0], remote.find(far[0].path), remote.shown(far[0].path))
        else:
            self._tops = {each.path: remote.get(each.path) for each in far}
            sources = [
                ends.remote_source(each, self._tops[each.path], remote.shown(each.path)) for each in far
            ]
            target = ends.local_target(near[0])
        if resumable:
            self._note = unfinished.Note(
                remote.identity,
                remote.labels,
                upward,
                [os.path.abspath(os.fsdecode(each)) for each in near],
                remote.drive,
                [each.path for each in far],
                [each.name for each in sources],
            )
            if self._note.target_was_new and target.is_directory:
                target = dataclasses.replace(target, exists=False, is_directory=False)
        self._pairs = pairs = plan.pairs(sources, target, exactly=exactly)
        if self._note and (len(pairs) > 1 or pairs[0].is_directory):
            self._note.write(target_exists=target.exists)
        landed = pairs[0].target if len(pairs) == 1 else target.path
        self.shown = remote.shown(landed) if upward else paths.shown(landed)
        self.resumes = bool(self._note and self._note.found)

    def run(self, counts: Counts, *, skip_same: bool) -> None:
        if self._upward:
            push.push(self._remote, self._pairs, counts, skipping=skip_same or self.resumes)
        else:
            pull.pull(self._remote, self._pairs, self._tops, counts, skipping=skip_same or self.resumes)
        if self._note and not counts.faults:
            self._note.remove()


def write(remote: Remote, source: IO[bytes], path: bytes, counts: Counts, *, mode: int | None = None) -> None:
    upload.stream(remote, source, path, pace.Pace(), counts, mode=mode)
