"""Reading an overlay's changes.

The upper directory says what changed, and has most of it. The merged one is asked where the upper is not the
whole truth: for a directory that was replaced or renamed, and a file whose content is still in the image.
"""

import contextlib
import os
import stat
from bisect import bisect_left
from collections.abc import Iterator
from typing import NamedTuple

from sandgate_agent.checkpoints.host import cursor, leaves, stat_cache
from sandgate_agent.checkpoints.model import attributes, mount_points, nodes, packed, sources
from sandgate_agent.checkpoints.transfer import sink

_Found = tuple[bytes, os.stat_result, bool]  # a leaf's name, its `lstat`, and whether that was in the upper


class _Open(NamedTuple):
    """A directory whose leaves have been read."""

    folder: packed.Folder
    waiting: list[bytes]  # the directories in it
    mounts: mount_points.MountTree
    whole: bool  # everything in it is captured, and not only its changes


def capture(
    source: sources.Overlay, into: sink.Sink, known: stat_cache.Files, *, stored: bool, live: bool
) -> tuple[packed.Folder, stat_cache.Files]:
    """The tree, and what the next pass will know. If `live`, what cannot be read is left out.

    `stored` says that `into` has every chunk of the `known` files, so that none has to be looked up.
    """
    if known.ids != source.ids:
        known = stat_cache.NO_FILES
    with (
        contextlib.closing(cursor.Cursor(source.upper)) as upper,
        contextlib.closing(cursor.Cursor(source.merged)) as merged,
    ):
        reader = leaves.Reader(upper, merged, into, source.ids, live=live)
        walk = _Walk(upper, merged, reader, into, known, stored=stored, live=live)
        return walk.run(mount_points.tree(source.mount_points)), stat_cache.Files(walk.runs, source.ids)


class _Unreadable(OSError):
    """An error that already names its path."""


class _Walk:
    """One depth-first pass over the upper and merged directories together."""

    def __init__(
        self,
        upper: cursor.Cursor,
        merged: cursor.Cursor,
        reader: leaves.Reader,
        into: sink.Sink,
        known: stat_cache.Files,
        *,
        stored: bool,
        live: bool,
    ) -> None:
        self._upper, self._merged, self._reader, self._sink = upper, merged, reader, into
        self._known, self._stored, self._live = known.runs, stored, live
        self.runs: dict[bytes, tuple[packed.Run, ...]] = {}

    def run(self, mounts: mount_points.MountTree) -> packed.Folder:
        top = self._open(b"", mounts, whole=False)
        stack = [top]
        while stack:
            parent = stack[-1]
            if not parent.waiting:
                stack.pop()
                if stack:
                    self._upper.up()
                    self._merged.up()
                continue
            name = parent.waiting.pop()
            try:
                stack.append(self._enter(parent, name))
                parent.folder.folders.append(stack[-1].folder)
            except _Unreadable:
                raise
            except OSError as error:
                self._failed(name, error)
        return top.folder

    def _failed(self, name: bytes, error: OSError) -> None:
        if not self._live:
            path = nodes.show([*self._upper.names, name])
            raise _Unreadable(error.errno, f"{path} cannot be saved: {error.strerror}") from error

    def _enter(self, parent: _Open, name: bytes) -> _Open:
        depth = len(self._upper.names)
        try:
            self._upper.down(name)
            self._merged.down(name)
            return self._open(name, parent.mounts.get(name, {}), whole=parent.whole)
        except OSError:
            for each in self._upper, self._merged:
                if len(each.names) > depth:
                    each.up()
            raise

    def _open(self, name: bytes, mounts: mount_points.MountTree, *, whole: bool) -> _Open:
        fd = (self._upper if self._upper.present else self._merged).fd
        info, present = os.fstat(fd), attributes.names(cursor.path_of(fd))
        # overlayfs ignores these attributes on its root.
        opaque = bool(name) and not whole and not attributes.NOT_MERGED_IN_PLACE.isdisjoint(present)
        record, whole = self._reader.directory(fd, info, present, opaque=opaque), whole or opaque
        names = sorted((self._merged if whole else self._upper).listing())
        if mounts:
            names = [each for each in names if not mount_points.is_mount(mounts, each)]
        identity = leaves.identity_of(info, in_upper=self._upper.present)
        folders: list[bytes] = []
        runs = tuple(
            run
            for span, earlier in _spans(names, self._known.get(identity, ()))
            for found in self._stat(span, folders, whole=whole)
            if (run := self._run(found, earlier))
        )
        if runs:
            self.runs[identity] = runs
        return _Open(packed.Folder(name, packed.encode(record), runs, []), folders[::-1], mounts, whole)

    def _stat(self, names: list[bytes], folders: list[bytes], *, whole: bool) -> Iterator[list[_Found]]:
        """The leaves, a run's worth at a time. Directories are added to `folders`."""
        # New runs are half full, so that a few more names do not split them.
        limit = packed.MAX_RUN if len(names) <= packed.MAX_RUN else packed.MAX_RUN // 2
        found: list[_Found] = []
        in_upper = self._upper.present
        fd = (self._upper if in_upper else self._merged).fd
        for name in names:
            try:
                try:
                    leaf = name, os.lstat(name, dir_fd=fd), in_upper
                except FileNotFoundError:
                    if not whole:
                        raise
                    leaf = name, os.lstat(name, dir_fd=self._merged.fd), False
            except OSError as error:
                self._failed(name, error)
                continue
            if stat.S_ISDIR(leaf[1].st_mode):
                folders.append(name)
                continue
            found.append(leaf)
            if len(found) == limit:
                yield found
                found = []
        if found:
            yield found

    def _run(self, found: list[_Found], earlier: packed.Run | None) -> packed.Run | None:
        stamps = [stat_cache.stamp_of(info) for _, info, _ in found]
        known: dict[bytes, packed.Record] = {}
        if earlier is not None:
            before = earlier.stamps()
            if self._stored and before == stamps and earlier.names() == [name for name, _, _ in found]:
                return earlier
            known = {
                stamp: record
                for stamp, record in zip(before, earlier.records(), strict=True)
                if self._stored or all(self._sink.chunks.get(digest) for _, digest, _ in record.chunks)
            }
        read = []
        for (name, info, in_upper), stamp in zip(found, stamps, strict=True):
            try:
                read.append(self._reader.leaf(name, info, known.get(stamp), in_upper=in_upper))
            except OSError as error:
                self._failed(name, error)
        run = packed.run_of(read) if read else None
        return earlier if run == earlier else run  # one copy in memory


def _spans(
    names: list[bytes], earlier: tuple[packed.Run, ...]
) -> Iterator[tuple[list[bytes], packed.Run | None]]:
    """Cut sorted names where the earlier runs were cut, so that a change touches only its own run."""
    if not earlier:
        yield names, None
        return
    cuts = [0, *(bisect_left(names, run.first) for run in earlier[1:]), len(names)]
    for index, run in enumerate(earlier):
        yield names[cuts[index] : cuts[index + 1]], run
