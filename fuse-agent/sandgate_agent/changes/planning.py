"""Which edits an undo or a merge makes, which it leaves, and which conflict. It changes nothing."""

import collections
import stat
from collections.abc import Iterable
from typing import NamedTuple

from sandgate import changes
from sandgate.rules.policy import Level
from sandgate_agent.changes import comparing, folders
from sandgate_agent.changes.bounds import Bounds
from sandgate_agent.changes.comparing import Difference
from sandgate_agent.changes.folders import Folder
from sandgate_agent.drive.tree.stored import is_directory


class Plan(NamedTuple):
    """In an edit, `old` is what the target has and `new` what it gets. Parents come first."""

    edits: list[Difference]
    # What an undo may not write, or the conflicts of a merge.
    refused: list[bytes]
    denied: int = 0


def undo(mark: Folder, present: Folder, bounds: Bounds) -> Plan:
    edits, optional, left, denied = dict[bytes, Difference](), dict[bytes, Difference](), [], 0
    for each in comparing.differences(mark, present, bounds):
        edit = Difference(each.path, each.new, each.old)
        is_forbidden_symlink = each.old and stat.S_ISLNK(each.old.mode) and not each.allows_symlink
        if each.level is Level.WRITE and not is_forbidden_symlink:
            (edits if each.chosen else optional)[each.path] = edit
        elif each.level is Level.DENY:
            denied += is_directory(each.old) or _is_real(edit, present, mark)
        elif each.chosen and _is_real(edit, present, mark):
            left.append(each.path)
    for path in list(edits):
        while edits[path].new and (parent := optional.pop(folders.parent_of(path), None)):
            if is_directory(parent.old):
                break
            path, edits[parent.path] = parent.path, parent
    possible, impossible = _settle(edits, present)
    return Plan(possible, sorted([*left, *(each.path for each in impossible)], key=changes.in_order), denied)


def merge(
    changed: list[Difference],
    base: Folder,
    source: Folder,
    target: Folder,
    bounds: Bounds,
    prefer: changes.Prefer | None,
) -> Plan:
    """`changed` are the real differences from `base` to `source`."""
    edits: dict[bytes, Difference] = {}
    conflicts: set[bytes] = set()

    def take(edit: Difference, *, contested: bool) -> bool:
        if contested and prefer is None:
            conflicts.add(edit.path)
        elif not contested or prefer == "from":
            edits[edit.path] = edit
        return edit.path in edits

    for each in changed:
        edit = Difference(each.path, target.at(each.path), each.new)
        if (each.path or edit.old) and _is_real(edit, target, source):
            take(edit, contested=not comparing.is_same(target.tree, edit.old, base.tree, each.old))

    # What the source has added needs its directories, which the target may have removed.
    seen = {b""}
    for path in [path for path, edit in edits.items() if edit.new]:
        while (path := folders.parent_of(path)) not in seen and path not in edits:
            seen.add(path)
            if is_directory(present := target.at(path)):
                break
            contested = not comparing.is_same(target.tree, present, base.tree, base.at(path))
            take(Difference(path, present, source.at(path)), contested=contested)

    # What the target has added stands in the way of removing a directory.
    budget = comparing.Budget()
    removed = [edit for edit in edits.values() if _removes_directory(edit)]
    while removed:
        directory = removed.pop()
        place, known = bounds.place(directory.path), set(base.tree.names(base.at(directory.path)))
        for name in (each for each in target.tree.names(directory.old) if each not in known):
            budget.spend((child := place.child(name)).path)
            edit = Difference(child.path, target.tree.child(directory.old, name), None)
            if bounds.is_chosen(child) and take(edit, contested=True) and _removes_directory(edit):
                removed.append(edit)

    possible, impossible = _settle(edits, target)
    if prefer != "into":
        # A directory that keeps what was not chosen just stays. But then no file can take its place.
        conflicts |= {each.path for each in impossible if each.new and each.old}
    return Plan(possible, sorted(conflicts, key=changes.in_order))


def _is_real(edit: Difference, target: Folder, source: Folder) -> bool:
    return not comparing.is_same(target.tree, edit.old, source.tree, edit.new)


def _removes_directory(edit: Difference) -> bool:
    return is_directory(edit.old) and not is_directory(edit.new)


def _settle(edits: dict[bytes, Difference], target: Folder) -> tuple[list[Difference], list[Difference]]:
    """The edits that leave a whole tree, and the rest: a directory must be empty to go, or there to fill."""
    ordered: Iterable[Difference] = sorted(
        edits.values(), key=lambda each: changes.in_order(each.path), reverse=True
    )
    emptied, impossible, kept = collections.Counter[bytes](), [], []
    for each in ordered:
        if _removes_directory(each) and each.old and emptied[each.path] != each.old.size:
            impossible.append(each)
            continue
        emptied[folders.parent_of(each.path)] += each.new is None
        kept.append(each)
    possible: dict[bytes, Difference] = {}
    for each in reversed(kept):
        parent = folders.parent_of(each.path)
        holder = possible[parent].new if parent in possible else target.at(parent)
        if each.new and parent and not is_directory(holder):
            impossible.append(each)
        else:
            possible[each.path] = each
    return list(possible.values()), impossible
