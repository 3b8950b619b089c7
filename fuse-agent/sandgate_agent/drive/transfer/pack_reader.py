"""Reading a range of a pack as it was uploaded, whether or not it has been repacked since."""

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head, packs, repacked
from sandgate_agent.drive.transfer import cache
from sandgate_agent.store import envelope

TABLE_MEMORY = 2 << 20
FIRST_READ = 64 << 10  # has nearly any table, and all of a small object

_ATTEMPTS = 5


class PackReader:
    """Remembers the tables of the repacked packs that it meets. Blocks, and is safe in any thread."""

    def __init__(self, location: head.NamespaceLocation) -> None:
        self._location = location
        # Each in a list of one, so that an outdated table can be replaced.
        self._tables: cache.MemoryCache[list[repacked.Table]] = cache.MemoryCache(TABLE_MEMORY)

    def read(self, pack: bytes, offset: int, length: int) -> bytes | None:
        """As `Store.get_range`.

        A repacked pack has zeros for its dead blobs, and ends with its last live one.
        """
        if remembered := self._tables.get(pack):
            data = self._read_repacked(pack, remembered[0], b"", offset, length)
            if data is not None:
                return data
        # The original is deleted only after its successor is stored, so this order cannot miss both.
        data = self._location.store.get_range(self._location.pack_key(pack), offset, length)
        if data is None and (loaded := self._load(pack)):
            return self._read_repacked(pack, *loaded, offset, length)
        return data

    def was_dropped(self, address: packs.BlobAddress) -> bool:
        """Whether a repacking left this blob out."""
        loaded = self._load(address.pack)
        return loaded is not None and not loaded[0].overlapping(address.offset, 1)

    def has_all(self, pack: bytes, addresses: list[packs.BlobAddress]) -> bool:
        """Whether the pack is there and long enough for these blobs, and has dropped none. Checks no hash."""
        if not self.read(pack, max(each.offset + each.length for each in addresses) - 1, 1):
            return False
        remembered = self._tables.get(pack)
        return not remembered or all(remembered[0].overlapping(each.offset, 1) for each in addresses)

    def _read_repacked(
        self, pack: bytes, table: repacked.Table, start: bytes, offset: int, length: int
    ) -> bytes | None:
        key = self._location.repacked_key(pack)
        for _ in range(_ATTEMPTS):
            numbers = table.overlapping(offset, length)
            low, high = table.positions[numbers.start], table.positions[numbers.stop]
            if not numbers or high <= len(start):
                return _lay_out(table, start[low:high], offset, length)
            data = self._location.store.get_range(key, low, high - low)
            if data is None:
                return None
            if data.startswith(table.salt):
                return _lay_out(table, data, offset, length)
            if (loaded := self._load(pack)) is None:
                return None
            if loaded[0].salt == table.salt:  # not replaced but damaged, which the blobs' hashes will show
                return _lay_out(table, data, offset, length)
            table, start = loaded
        raise errors.StoreUnavailable(f"{key} was replaced {_ATTEMPTS} times while it was being read")

    def _load(self, pack: bytes) -> tuple[repacked.Table, bytes] | None:
        """The present table, and the object's first bytes."""
        key, length = self._location.repacked_key(pack), FIRST_READ
        while True:
            # From the start each time, so that all of it is of one object.
            start = self._location.store.get_range(key, 0, length)
            if start is None:
                return None
            needed = repacked.table_bytes(start, key)
            if needed <= len(start) or len(start) < length:
                break
            length = needed
        table = repacked.Table(start, key)
        if remembered := self._tables.get(pack):
            remembered[0] = table
        else:
            self._tables.put(pack, [table], table.weight)
        return table, start


def _lay_out(table: repacked.Table, data: bytes, offset: int, length: int) -> bytes:
    """Put the blobs of a range back where they were. `data` starts with the salt of the first."""
    numbers, end = table.overlapping(offset, length), min(offset + length, table.end)
    parts = [envelope.stamp(packs.MAGIC)[offset:end]]
    reached = offset + len(parts[0])
    for number in numbers:
        at, blob = table.offsets[number], table.blob(number, data, table.positions[numbers.start])
        parts += bytes(max(0, at - reached)), blob[max(0, offset - at) : end - at]
        if len(blob) < table.lengths[number]:  # the object is cut short, and so is the result
            return b"".join(parts)
        reached = at + len(blob)
    return b"".join([*parts, bytes(max(0, end - reached))])
