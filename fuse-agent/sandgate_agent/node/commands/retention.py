"""How much of a pod's commands and output is kept, and what is given up first."""

import contextlib
import pathlib
from collections.abc import Iterable
from typing import NamedTuple

from sandgate import commands

MAX_OUTPUT_BYTES = 256 << 20
MAX_ENDED = 1000
# Each limit is enforced in batches, so that most commands cause no search.
OUTPUT_BATCH_BYTES, ENDED_BATCH = 32 << 20, 100
# The tmpfs also holds input, and the output that running commands keep while the pod is over its limit.
TMPFS_BYTES = 2 << 30

_KEPT_WHEN_FULL_BYTES = 1 << 20
_MAX_FORGOTTEN = 20_000


class Ended(NamedTuple):
    """A command that has ended, as far as the choice of what to give up needs it."""

    id: str
    seconds_ago: float
    is_transient: bool
    # Whether a client may still be reading its output for the first time.
    is_awaited: bool


def kept_bytes(pod_output_bytes: int) -> int:
    """How much of one stream is kept."""
    return commands.KEPT_OUTPUT_BYTES if pod_output_bytes <= MAX_OUTPUT_BYTES else _KEPT_WHEN_FULL_BYTES


def order_to_give_up(ended: Iterable[Ended]) -> list[str]:
    """Transient ones go first, then the oldest. Those whose client may yet ask again go last, or never."""

    def is_recent(each: Ended) -> bool:
        return each.seconds_ago < commands.ABANDON_SECONDS

    spare = [each for each in ended if not (each.is_awaited and is_recent(each))]
    spare.sort(key=lambda each: (is_recent(each), not each.is_transient, -each.seconds_ago))
    return [each.id for each in spare]


class ForgottenIds:
    """The ids of the latest commands that are no longer kept, so that a late retry runs none again."""

    def __init__(self, file: pathlib.Path) -> None:
        self._file = file
        self._ids: dict[str, None] = {}

    def load(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            self._ids = dict.fromkeys(self._file.read_text().split())

    def __contains__(self, command_id: str) -> bool:
        return command_id in self._ids

    def add(self, ids: Iterable[str]) -> None:
        self._ids = dict.fromkeys([*self._ids, *ids][-_MAX_FORGOTTEN:])
        temporary = self._file.with_suffix(".new")
        temporary.write_text("\n".join(self._ids))
        temporary.rename(self._file)
