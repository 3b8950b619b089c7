"""The recorder's entries in a worker's resume log. They keep counts of repeats safe from a crash.

The next worker may be of a later release, so the tags and the order of fields must not change.
"""

import msgspec


class RepeatCount(msgspec.Struct, array_like=True, gc=False, tag=17):
    """Repeats of an audited event that are not in the audit file yet."""

    index: int
    count: int
    fields: dict[str, object] | None = None  # only in the first entry of an index


class RepeatCountsWritten(msgspec.Struct, array_like=True, gc=False, tag=18):
    """Every count before this entry has reached the audit file."""


Entry = RepeatCount | RepeatCountsWritten
