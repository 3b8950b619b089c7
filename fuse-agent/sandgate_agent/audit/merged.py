"""The content of a merged segment: whole segments of one minute, each after a line that names it.

A reader takes each name once, so a segment may be in the store both alone and as a part. The naming lines are
not records, so a reader that knows nothing of them skips them.
"""

import hashlib
import re
from collections.abc import Sequence
from typing import NamedTuple

from sandgate_agent.audit import segments
from sandgate_agent.store import errors

_VERSION = 1
_HEADING = re.compile(rb'^\{"version":(\d+),"part":"([^"]+)"\}\n', re.MULTILINE)


class Part(NamedTuple):
    """The lines of a segment as it was shipped."""

    name: str
    text: bytes


def parts(segment: segments.Segment, data: bytes) -> list[Part]:
    """A segment that is not merged is its own only part."""
    text = segments.decompress(segment.key, data)
    if not segment.is_merged:
        return [Part(segment.name, text)]
    before, *pieces = _HEADING.split(text)
    if before:
        raise errors.Damaged(f"{segment.key} is damaged: its first part has no name")
    for version in map(int, pieces[::3]):
        if version != _VERSION:
            raise errors.UnknownVersion(segment.key, version)
    return [Part(name.decode(), lines) for name, lines in zip(pieces[1::3], pieces[2::3], strict=True)]


def pack(batch: Sequence[tuple[segments.Segment, bytes]]) -> segments.Packed:
    """Join segments, each given with its lines. The same ones give the same key, whoever merges them."""
    found = [segment for segment, _ in batch]
    first, last = min(each.first for each in found), max(each.last for each in found)
    digest = hashlib.sha256("/".join(each.name for each in found).encode()).hexdigest()[:32]
    denials = sum(each.denials for each in found)
    key = segments.key_of(found[0].source, first, last, denials, segments.MERGED + digest)
    text = b"".join(
        b'{"version":%d,"part":"%s"}\n%s' % (_VERSION, segment.name.encode(), lines)
        for segment, lines in batch
    )
    return segments.Packed(first, last, key, segments.compress(text))
