"""A whole copy into or out of a Sandbox. This blocks."""

import errno
from collections.abc import Iterable, Iterator, Sequence

from sandgate.client._files import ends, paths, plan
from sandgate.client._files.counts import Counts
from sandgate.client._files.errors import FileError
from sandgate.client._portal import Portal
from sandgate.client._sandbox_files.download import Download
from sandgate.client._sandbox_files.upload import Upload
from sandgate.client._sandbox_files.workspace import Workspace
from sandgate.client._text import Text


class Copy:
    def __init__(
        self,
        workspace: Workspace,
        portal: Portal,
        near: Sequence[Text],
        far: Sequence[paths.Place],
        *,
        upward: bool,
        exactly: bool | None,
    ) -> None:
        """`near` are the local paths. As with `cp -H`, a symlink is followed only if it is named."""
        self._workspace, self._portal, self._upward = workspace, portal, upward
        if upward:
            sources = [ends.local_source(each) for each in near]
            found = portal.call(workspace.find(far[0].path))
            target = ends.remote_target(far[0], found, workspace.shown(far[0].path))
        else:
            self._tops = {each.path: portal.call(workspace.stat(each.path, follow=True)) for each in far}
            sources = [
                ends.remote_source(each, self._tops[each.path], workspace.shown(each.path)) for each in far
            ]
            target = ends.local_target(near[0])
        self._pairs = plan.pairs(sources, target, exactly=exactly)
        landed = self._pairs[0].target if len(self._pairs) == 1 else target.path
        self.shown = workspace.shown(landed) if upward else paths.shown(landed)

    def run(self, counts: Counts) -> None:
        if self._upward:
            Upload(self._workspace, self._portal, counts).run(self._pairs)
        else:
            Download(self._workspace, self._portal, counts).run(self._pairs, self._tops)


def write(
    workspace: Workspace, portal: Portal, pieces: Iterable[bytes], place: paths.Place, counts: Counts
) -> None:
    def counted() -> Iterator[bytes]:
        for piece in pieces:
            counts.partial += len(piece)
            yield piece

    if place.slashed:
        raise FileError("Is a directory", errno.EISDIR, place.path)
    portal.call(workspace.write(place.path, counted()))
    counts.copied(counts.partial)
