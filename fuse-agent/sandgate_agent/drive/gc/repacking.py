"""Storing the live blobs of a pack again, without the dead ones.

A blob that is dead when a round ends stays dead. So whatever any collector stores has all that is still
live, and it does not matter whose object arrives last.
"""

import logging

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head, packs, repacked
from sandgate_agent.drive.gc.progress import Usage
from sandgate_agent.store import envelope

logger = logging.getLogger(__name__)

MAX_DEAD = 0.2  # of an object, so the store keeps at most 1.25 times what is live


def is_due(usage: Usage) -> bool:
    if len(usage.objects) > 1:  # a collector stopped before it deleted the original
        return True
    (stored,) = usage.objects
    size_of = repacked.size_of if stored.repacked else packs.size_of
    return size_of(blobs=usage.blobs, blob_bytes=usage.blob_bytes) < stored.size * (1 - MAX_DEAD)


def repack(location: head.NamespaceLocation, live: list[packs.BlobAddress], *, original: bool) -> int | None:
    """Store the successor of one pack, and return its size. After None the original must stay.

    `original` says whether that was listed.
    """
    pack = live[0].pack
    try:
        blobs = (_from_original(location, live) if original else None) or _from_repacked(location, live)
        if not blobs:
            return None
        for each in live:
            if each.offset in blobs and packs.unpack(blobs[each.offset], each.digest) is None:
                raise errors.Damaged(f"the blob at byte {each.offset} fails its hash")
        data = repacked.encode(blobs)
        location.store.put(location.repacked_key(pack), data)
    except errors.UnknownVersion:
        raise
    except (errors.Damaged, errors.StoreFull) as error:
        # Neither must stop the deletions, which may be what frees the disk.
        logger.warning("Leaving %s as it is: %s", location.pack_key(pack), error)
        return None
    return len(data)


def _from_original(location: head.NamespaceLocation, live: list[packs.BlobAddress]) -> dict[int, bytes]:
    key = location.pack_key(live[0].pack)
    data = location.store.get_range(key, 0, max(each.offset + each.length for each in live))
    if data is None:
        return {}
    envelope.check_stamp(packs.MAGIC, data, key)
    return {each.offset: data[each.offset : each.offset + each.length] for each in live}


def _from_repacked(location: head.NamespaceLocation, live: list[packs.BlobAddress]) -> dict[int, bytes]:
    """Leaves out what is gone already: a later collector knew better, or a hold was renewed too late."""
    key = location.repacked_key(live[0].pack)
    stored = location.store.get(key)
    if stored is None:
        return {}
    table, wanted = repacked.Table(stored.data, key), {each.offset for each in live}
    return {at: table.blob(number, stored.data) for number, at in enumerate(table.offsets) if at in wanted}
