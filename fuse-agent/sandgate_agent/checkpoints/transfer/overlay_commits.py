"""Uploading the pages of an overlay's changes."""

import time

from sandgate_agent.checkpoints.model import encoding, layouts, numbering, packed
from sandgate_agent.checkpoints.transfer import base_parts, btree_build, page_reader, sink
from sandgate_agent.drive.format import head


def upload(
    location: head.NamespaceLocation,
    top: packed.Folder,
    base: base_parts.BasePart,
    before: layouts.Layout | None,
    into: sink.Sink,
) -> tuple[head.Commit, layouts.Layout]:
    """With `before`, the layout of a sound base, only the pages around what has changed are built."""
    numbered = numbering.Numbering(top, base.names)
    layout = layouts.of(numbered.folders)
    changed = None if before is None else layouts.changed(before, layout)
    items = encoding.items(numbered.folders, into.chunks.__getitem__, changed)
    if changed is None:
        root = btree_build.build(items, into.add_page)
    else:
        load = page_reader.PageReader(location).page
        root = btree_build.rebuild(base.leaves, changed, items, load, into.add_page)
    commit = head.Commit(
        root=root,
        next_inode=numbered.next_inode,
        inodes=numbered.inodes,
        used_bytes=numbered.used_bytes,
        time_ns=time.time_ns(),
        epoch=0,
        segment=0,
    )
    return commit, layout
