"""The resume log: what only the worker knows, kept in a memfd for the worker that will replace it.

Whatever a reply lets the kernel keep is appended before that reply is sent. Values that change with every
request are words in the memfd's header instead. docs/internals/resuming.md has the reasoning.
"""

import collections
from collections.abc import Callable, Iterable, Iterator

import msgspec

from sandgate_agent.protocol import resume_entries
from sandgate_agent.system import memfd_log

MIN_TAIL_BYTES = 512 << 10
TAIL_SHARE = 8  # entries since the last compaction replay slowly, so they are kept to 1/8 of its size
MAX_APPLIED = 64  # each crash adds one at most, which matters only until the kernel has resent it

# The header's words. Their order is part of the format.
_VERSION, _SERVING, _UNSEEN_SLOTS, _REQUEST, _SLOT, _SEGMENT, _POSITION = range(7)

_encode = msgspec.msgpack.Encoder().encode
_decode: Callable[[bytes], resume_entries.Entry] = msgspec.msgpack.Decoder(resume_entries.Entry).decode


class ResumeLog:
    """One connection's log. `is_inherited` says whether an earlier worker has written to it."""

    def __init__(self, memfd: memfd_log.MemfdLog | None = None) -> None:
        """Without a memfd it keeps nothing. Raises ValueError for a log of another version."""
        self._memfd = memfd
        self._words: memoryview | list[int] = memfd.words if memfd else [0] * memfd_log.WORDS
        self.is_inherited = bool(self._words[_VERSION] or (memfd and memfd.size))
        if self.is_inherited and self._words[_VERSION] != resume_entries.VERSION:
            raise ValueError(f"its records have version {self._words[_VERSION]}, which this one cannot read")
        self._words[_VERSION] = resume_entries.VERSION
        # The owner sets this to list its whole state, for `compact`.
        self.current_entries: Callable[[], Iterable[resume_entries.Entry]] = tuple
        self.request_id = 0  # the request that is being handled
        self.applied_requests: collections.deque[int] = collections.deque(maxlen=MAX_APPLIED)
        self._append = memfd.append if memfd else None
        self._compact_at = MIN_TAIL_BYTES
        self._unseen_changes: collections.Counter[int] = collections.Counter()

    def append(self, entry: resume_entries.Entry) -> None:
        if self._append:
            self._append(_encode(entry))

    def replay(self, apply: Callable[[resume_entries.Entry], None]) -> None:
        """Pass each entry to `apply`, ignoring appends meanwhile. Raises ValueError if one is damaged."""
        assert self._memfd is not None
        self._append = None
        for entry in map(_decode, self._memfd.entries()):
            if isinstance(entry, resume_entries.RequestApplied):
                self.applied_requests.append(entry.id)
            else:
                apply(entry)
        self._append = self._memfd.append

    def compact_if_due(self) -> None:
        """Call between requests."""
        if self._memfd and self._memfd.size > self._compact_at:
            self.compact()

    def compact(self) -> None:
        """Replace the entries with the current state, and erase the old ones."""
        if self._memfd:
            self._memfd.rewrite(map(_encode, self._all_entries()))
            self._compact_at = self._memfd.size + max(MIN_TAIL_BYTES, self._memfd.size // TAIL_SHARE)

    @property
    def serving(self) -> bool:
        """Whether a request may have been read that was neither answered nor saved in this log."""
        return bool(self._words[_SERVING])

    @serving.setter
    def serving(self, value: bool) -> None:
        self._words[_SERVING] = int(value)

    def begin_unseen_change(self, slot: int) -> None:
        """Call before changing a volume without the kernel's knowledge.

        If the worker dies before `end_unseen_change`, the next one invalidates the volume's whole cache.
        """
        self._unseen_changes[slot] += 1
        self._words[_UNSEEN_SLOTS] |= 1 << slot

    def end_unseen_change(self, slot: int) -> None:
        """Call once the kernel has been told of the change."""
        self._unseen_changes[slot] -= 1
        if not self._unseen_changes[slot]:
            self._words[_UNSEEN_SLOTS] &= ~(1 << slot)

    def has_unseen_change(self, slot: int) -> bool:
        return bool(self._words[_UNSEEN_SLOTS] >> slot & 1)

    def before_journal_append(self, slot: int, segment: int, position: int) -> None:
        """Save that the volume's next journal entry, which starts there, belongs to `request_id`."""
        words = self._words
        words[_REQUEST] = 0
        words[_SLOT], words[_SEGMENT], words[_POSITION] = slot, segment, position
        words[_REQUEST] = self.request_id

    def clear_pending_request(self) -> None:
        """The request failed, so it added nothing to the journal."""
        self._words[_REQUEST] = 0

    def resolve_pending_request(self, slot: int, journal_end: tuple[int, int]) -> None:
        """Find out whether the previous worker's last request reached this volume's journal.

        Call it before the journal grows again.
        """
        words = self._words
        if words[_REQUEST] and words[_SLOT] == slot:
            if journal_end > (words[_SEGMENT], words[_POSITION]):
                self.applied_requests.append(words[_REQUEST])
                self.append(resume_entries.RequestApplied(words[_REQUEST]))
            words[_REQUEST] = 0

    def _all_entries(self) -> Iterator[resume_entries.Entry]:
        yield from map(resume_entries.RequestApplied, self.applied_requests)
        yield from self.current_entries()
