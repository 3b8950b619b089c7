"""Listing a namespace a page at a time, so that no deadline depends on its size."""

import re
from collections.abc import Iterator

from sandgate_agent.drive.format import head, repacked
from sandgate_agent.drive.gc import roots
from sandgate_agent.drive.gc.progress import Progress, StoredObject
from sandgate_agent.drive.history import gc_barrier
from sandgate_agent.store import stores

PAGE = 1000  # what S3 gives for one request

_PACK = re.compile(rf"packs/[0-9a-f]{{2}}/([0-9a-f]{{32}})({re.escape(repacked.SUFFIX)})?")
_OTHER = re.compile(r"ledger|(drives|trash|snapshots|checkpoints|holds|marks|ancestry)/.+")


def list_some_packs(location: head.NamespaceLocation, progress: Progress) -> bool:
    """Note the next page of packs. False if it was the last."""
    page = location.store.list_page(f"{location.prefix}packs/", after=progress.state.listed_to, limit=PAGE)
    progress.add_stored(_parse(location, listed) for listed in page)
    if page:
        progress.state.listed_to = page[-1].key
    return len(page) >= PAGE


def check_other_objects(location: head.NamespaceLocation) -> int:
    """Raise if any is of an unknown kind. Returns the time of the GC barrier, by the store's clock."""
    now = 0
    for listed in _other_objects(location):
        if not _OTHER.fullmatch(listed.key.removeprefix(location.prefix)):
            raise roots.unknown_object_error(listed.key)
        if listed.key == gc_barrier.key(location):
            now = listed.modified_ns
    return now


def _parse(location: head.NamespaceLocation, listed: stores.Listed) -> StoredObject:
    match = _PACK.fullmatch(listed.key.removeprefix(location.prefix))
    if match is None:
        raise roots.unknown_object_error(listed.key)
    return StoredObject(bytes.fromhex(match[1]), bool(match[2]), listed.size, listed.modified_ns)


def _other_objects(location: head.NamespaceLocation) -> Iterator[stores.Listed]:
    after, folder = "", f"{location.prefix}packs/"
    while True:
        page = location.store.list_page(location.prefix, after=after, limit=PAGE)
        yield from (listed for listed in page if not listed.key.startswith(folder))
        if len(page) < PAGE:
            return
        after = page[-1].key
        if after.startswith(folder):
            after = max(after, f"{folder}g")  # past every pack, whose names are in hex
