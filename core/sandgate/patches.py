"""Changes as a patch that `git apply` takes.

What git could not apply is in comments, which it skips: binary and large files, owners, empty directories and
whatever lies in `.git`.
"""

import collections
import difflib
import itertools
import re
import stat
from collections.abc import Iterator, Sequence

from sandgate import changes

CONTEXT = 3
# A file can be written to make comparing it take hours. Past this many steps, the rest is shown as replaced.
_MAX_STEPS = 5_000_000
_ESCAPES = {
    7: b"\\a",
    8: b"\\b",
    9: b"\\t",
    10: b"\\n",
    11: b"\\v",
    12: b"\\f",
    13: b"\\r",
    34: b'\\"',
    92: b"\\\\",
}
# Git refuses these names, also as Windows and macOS would spell them.
_GIT_FOLDER = re.compile(rb"(^|[/\\])(\.git|git~1)[. ]*($|[/\\:])", re.IGNORECASE)
_NOUNS = {"file": "file", "directory": "directory", "symlink": "symlink", "other": "special file"}

Operation = tuple[str, int, int, int, int]


class _BoundedMatcher(difflib.SequenceMatcher[bytes]):
    def __init__(self, old: list[bytes], new: list[bytes]) -> None:
        super().__init__(None, old, new)
        # In a long file, difflib passes over the lines that make up more than 1% of it.
        most = len(new) // 100 + 1 if len(new) >= 200 else len(new)
        frequency = collections.Counter(new)
        steps = (1 + (frequency[line] if frequency[line] <= most else 0) for line in old)
        self._steps_before, self._steps_left = [0, *itertools.accumulate(steps)], _MAX_STEPS

    def find_longest_match(
        self, alo: int = 0, ahi: int | None = None, blo: int = 0, bhi: int | None = None
    ) -> difflib.Match:
        steps = self._steps_before[-1 if ahi is None else ahi] - self._steps_before[alo]
        if steps > self._steps_left:
            return difflib.Match(alo, blo, 0)
        self._steps_left -= steps
        return super().find_longest_match(alo, ahi, blo, bhi)


def root_of(found: Sequence[changes.Change]) -> str:
    """The folder that a patch of these changes applies in: their mount, if they are all in one."""
    mounts = {each.mount for each in found}
    return mounts.pop() if len(mounts) == 1 else ""


def of_change(change: changes.Change, root: str) -> bytes:
    """The part of the patch for one change, which must have its contents."""
    old, new = change.old, change.new
    names = [_relative(each, root) for each in (old, new) if each]
    notes = b"".join(b"# %s: %s\n" % (quoted(names[-1]), note.encode()) for note in remarks(change))
    if change.omitted:
        return notes
    before, after = (each if each and each.type in ("file", "symlink") else None for each in (old, new))
    if before and after and before.type == after.type:
        text = _file_patch(before, after, root, content_changed=change.content_changed)
    else:
        text = b"".join(
            _file_patch(left, right, root) for left, right in ((before, None), (None, after)) if left or right
        )
    is_link_to_modules = after and after.type == "symlink" and names[-1].lower().endswith(b".gitmodules")
    if is_link_to_modules or any(map(_GIT_FOLDER.search, names)):
        text = b"".join(b"# " + line for line in _lines(text))
    return notes + text


def remarks(change: changes.Change) -> Iterator[str]:
    """What a patch cannot say about the change."""
    old, new, latest = change.old, change.new, change.latest
    if change.omitted:
        origin = f" from {quoted(old.raw).decode()}" if old and change.kind == "renamed" else ""
        sizes = " to ".join(f"{each.size:,}" for each in (old, new) if each)
        yield f"{change.omitted} file {change.kind}{origin}, {sizes} bytes"
    elif old and new and old.type != new.type:
        yield f"{_NOUNS[old.type]} replaced by a {_NOUNS[new.type]}"
    elif latest.type in ("directory", "other") and not (old and new):
        yield f"{_NOUNS[latest.type]} {change.kind}"
    if old and new and old.type == new.type:
        is_in_patch = new.type == "file" and not change.omitted and {old.mode, new.mode} == {0o644, 0o755}
        if old.mode != new.mode and not is_in_patch:
            yield f"mode {old.mode:04o} to {new.mode:04o}"
        if (old.uid, old.gid) != (new.uid, new.gid):
            yield f"owner {old.uid}:{old.gid} to {new.uid}:{new.gid}"
    elif new and new.type == "file" and new.mode & (stat.S_ISUID | stat.S_ISGID | stat.S_IWOTH):
        yield f"mode {new.mode:04o}"
    if change.xattrs_changed:
        yield "extended attributes changed"


def counts(patch: bytes) -> tuple[int, int]:
    """How many lines the patch of one change adds and removes."""
    added = removed = 0
    in_hunk = False
    for line in _lines(patch):
        line = line.removeprefix(b"# ")
        in_hunk = line.startswith(b"@@ ") or (in_hunk and not line.startswith(b"diff --git "))
        added += in_hunk and line.startswith(b"+")
        removed += in_hunk and line.startswith(b"-")
    return added, removed


def quoted(path: bytes) -> bytes:
    """As git writes a name: in quotes with C's escapes, if it needs any."""
    escaped = b"".join(
        _ESCAPES.get(each) or (b"%c" if 32 <= each < 127 else b"\\%03o") % each for each in path
    )
    return path if escaped == path and b" " not in path else b'"%s"' % escaped


def _relative(version: changes.Version, root: str) -> bytes:
    return version.raw.removeprefix(root.encode()).lstrip(b"/") or b"."


def _git_mode(version: changes.Version) -> bytes:
    return b"120000" if version.type == "symlink" else b"100755" if version.mode & stat.S_IXUSR else b"100644"


def _file_patch(
    old: changes.Version | None, new: changes.Version | None, root: str, *, content_changed: bool = True
) -> bytes:
    names = [_relative(each, root) for each in (old, new) if each]
    left, right = quoted(b"a/" + names[0]), quoted(b"b/" + names[-1])
    header = []
    if old and new:
        if _git_mode(old) != _git_mode(new):
            header += [b"old mode " + _git_mode(old), b"new mode " + _git_mode(new)]
        if names[0] != names[1]:
            header += [b"rename from " + quoted(names[0]), b"rename to " + quoted(names[1])]
    elif either := old or new:
        header.append((b"deleted" if old else b"new") + b" file mode " + _git_mode(either))
    contents = [_lines(each.content or b"") if each and content_changed else [] for each in (old, new)]
    if hunks := b"".join(_hunks(*contents)):
        header += [b"--- " + (left if old else b"/dev/null"), b"+++ " + (right if new else b"/dev/null")]
    return b"\n".join([b"diff --git %s %s" % (left, right), *header, hunks]) if header else b""


def _lines(text: bytes) -> list[bytes]:
    """Only a line feed ends a line, as for git."""
    return re.findall(rb"[^\n]*\n|[^\n]+", text)


def _hunks(old: list[bytes], new: list[bytes]) -> Iterator[bytes]:
    for group in _groups(_operations(old, new)):
        first, last = group[0], group[-1]
        old_start = max(0, first[1] - CONTEXT)
        trailing = min(CONTEXT, len(old) - last[2])
        yield b"@@ -%s +%s @@\n" % (
            _range(old_start, last[2] + trailing),
            _range(first[3] - (first[1] - old_start), last[4] + trailing),
        )
        position = old_start
        for _, start, end, new_start, new_end in group:
            yield from _marked(b" ", old[position:start])
            yield from _marked(b"-", old[start:end])
            yield from _marked(b"+", new[new_start:new_end])
            position = end
        yield from _marked(b" ", old[position : position + trailing])


def _operations(old: list[bytes], new: list[bytes]) -> list[Operation]:
    """The ranges that differ."""
    head = tail = 0
    shortest = min(len(old), len(new))
    while head < shortest and old[head] == new[head]:
        head += 1
    while tail < shortest - head and old[-1 - tail] == new[-1 - tail]:
        tail += 1
    left, right = old[head : len(old) - tail], new[head : len(new) - tail]
    if not (left or right):
        return []
    found = _BoundedMatcher(left, right).get_opcodes()
    return [(tag, a + head, b + head, c + head, d + head) for tag, a, b, c, d in found if tag != "equal"]


def _groups(operations: list[Operation]) -> list[list[Operation]]:
    groups: list[list[Operation]] = []
    for each in operations:
        if groups and each[1] - groups[-1][-1][2] <= 2 * CONTEXT:
            groups[-1].append(each)
        else:
            groups.append([each])
    return groups


def _range(start: int, end: int) -> bytes:
    return b"%d" % (start + 1) if end - start == 1 else b"%d,%d" % (start + (end > start), end - start)


def _marked(sign: bytes, lines: list[bytes]) -> Iterator[bytes]:
    for line in lines:
        yield sign + line + (b"" if line.endswith(b"\n") else b"\n\\ No newline at end of file\n")
