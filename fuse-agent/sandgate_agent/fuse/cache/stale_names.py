"""Names that have changed without the kernel's knowledge, and are waiting to be invalidated."""

import dataclasses
from collections.abc import Iterator

from sandgate_agent.fuse.transport.wire import Name
from sandgate_agent.protocol import resume_entries


@dataclasses.dataclass(eq=False)
class Pending:
    """Compared by identity, so that a name which turns stale again during its invalidation stays queued."""

    round_number: int


class StaleNames:
    """The queue is drained in rounds, so that a caller never waits for names that turn stale after it."""

    def __init__(self, log_entry: resume_entries.Append = resume_entries.discard) -> None:
        self._log_entry = log_entry
        self._names: dict[Name, Pending] = {}
        self._round = 0

    def add(self, name: Name) -> None:
        self._log_entry(resume_entries.StaleName(*name, True))
        self._names[name] = Pending(self._names[name].round_number if name in self._names else self._round)

    def renamed(self, old: Name, new: Name) -> None:
        """A rename moves the kernel's entry even if it is stale, so then both names are."""
        if rounds := [self._names[name].round_number for name in (old, new) if name in self._names]:
            for name in (old, new):
                self._log_entry(resume_entries.StaleName(*name, True))
                self._names[name] = Pending(min(rounds))

    def start_round(self) -> int:
        """Returns a number for `due`, which then leaves out the names that are added from now on."""
        self._round += 1
        return self._round - 1

    def due(self, round_number: int) -> dict[Name, Pending]:
        return {name: each for name, each in self._names.items() if each.round_number <= round_number}

    def remove(self, invalidated: dict[Name, Pending]) -> None:
        for name, pending in invalidated.items():
            if self._names.get(name) is pending:
                self._log_entry(resume_entries.StaleName(*name, False))
                del self._names[name]

    def replay(self, entry: resume_entries.StaleName) -> None:
        if entry.pending:
            self.add((entry.parent, entry.name))
        else:
            self._names.pop((entry.parent, entry.name), None)

    def log_entries(self) -> Iterator[resume_entries.Entry]:
        return (resume_entries.StaleName(*name, True) for name in self._names)
