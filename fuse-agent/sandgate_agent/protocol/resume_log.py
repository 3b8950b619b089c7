"""A worker's use of its ledger: `records` of what only it knows, and a few words that change too often.

Whatever a reply lets the kernel keep is noted before that reply. See docs/internals/resuming.md.
"""

import collections
from collections.abc import Callable, Iterable, Iterator

import msgspec

from sandgate_agent.protocol import resume_entries
from sandgate_agent.system import memfd_log

MIN_TAIL_BYTES = 512 << 10
TAIL_SHARE = 8  # the records since a rewrite are slow to replay, so they stay this much smaller than it
MAX_APPLIED = 64  # each death adds one at most, and it matters only until the kernel has resent it

_VERSION, _SERVING, _UNSETTLED, _REQUEST, _SLOT, _SEGMENT, _POSITION = range(7)

_encode = msgspec.msgpack.Encoder().encode
_decode: Callable[[bytes], resume_entries.Record] = msgspec.msgpack.Decoder(resume_entries.Record).decode


class Notebook:
    def __init__(self, ledger: memfd_log.MemfdLog | None = None) -> None:
        """Without a ledger it keeps nothing. Raises ValueError for records of another version."""
        self._ledger = ledger
        self._words: memoryview | list[int] = ledger.words if ledger else [0] * memfd_log.WORDS
        self.is_inherited = bool(self._words[_VERSION] or (ledger and ledger.size))
        if self.is_inherited and self._words[_VERSION] != resume_entries.VERSION:
            raise ValueError(f"its records have version {self._words[_VERSION]}, which this one cannot read")
        self._words[_VERSION] = resume_entries.VERSION
        self.everything: Callable[[], Iterable[resume_entries.Record]] = tuple  # for a rewrite
        self.request = 0  # the id of the one in hand
        self.applied: collections.deque[int] = collections.deque(maxlen=MAX_APPLIED)
        self._append = ledger.append if ledger else None
        self._limit = MIN_TAIL_BYTES
        self._unsettled: collections.Counter[int] = collections.Counter()

    def note(self, record: resume_entries.Record) -> None:
        if self._append:
            self._append(_encode(record))

    def replay(self, take: Callable[[resume_entries.Record], None]) -> None:
        """Nothing is noted meanwhile. Raises ValueError if the records are damaged."""
        assert self._ledger is not None
        self._append = None
        for record in map(_decode, self._ledger.entries()):
            if isinstance(record, resume_entries.Applied):
                self.applied.append(record.id)
            else:
                take(record)
        self._append = self._ledger.append

    def tidy(self) -> None:
        """Call between requests."""
        if self._ledger and self._ledger.size > self._limit:
            self.rewrite()

    def rewrite(self) -> None:
        if self._ledger:
            self._ledger.rewrite(map(_encode, self._everything()))
            self._limit = self._ledger.size + max(MIN_TAIL_BYTES, self._ledger.size // TAIL_SHARE)

    @property
    def serving(self) -> bool:
        """Whether a request may have been read that neither a reply nor the ledger accounts for."""
        return bool(self._words[_SERVING])

    @serving.setter
    def serving(self, value: bool) -> None:
        self._words[_SERVING] = int(value)

    def unsettle(self, slot: int) -> None:
        """Call before a change that the kernel does not see, and `settle` once it has been told."""
        self._unsettled[slot] += 1
        self._words[_UNSETTLED] |= 1 << slot

    def settle(self, slot: int) -> None:
        self._unsettled[slot] -= 1
        if not self._unsettled[slot]:
            self._words[_UNSETTLED] &= ~(1 << slot)

    def is_unsettled(self, slot: int) -> bool:
        return bool(self._words[_UNSETTLED] >> slot & 1)

    def changing(self, slot: int, segment: int, position: int) -> None:
        """The next record of that volume's journal, which starts there, is the work of `request`."""
        words = self._words
        words[_REQUEST] = 0
        words[_SLOT], words[_SEGMENT], words[_POSITION] = slot, segment, position
        words[_REQUEST] = self.request

    def changed_nothing(self) -> None:
        self._words[_REQUEST] = 0

    def judge(self, slot: int, journal_end: tuple[int, int]) -> None:
        """Whether the last worker's last change was made. Call before that journal grows again."""
        words = self._words
        if words[_REQUEST] and words[_SLOT] == slot:
            if journal_end > (words[_SEGMENT], words[_POSITION]):
                self.applied.append(words[_REQUEST])
                self.note(resume_entries.Applied(words[_REQUEST]))
            words[_REQUEST] = 0

    def _everything(self) -> Iterator[resume_entries.Record]:
        yield from map(resume_entries.Applied, self.applied)
        yield from self.everything()
