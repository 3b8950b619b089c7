"""One attempt at an undo or a merge, on a Drive whose changes wait meanwhile."""

from collections.abc import Callable, Sequence

from sandgate import changes
from sandgate.files import Failure
from sandgate_agent.changes import editing, listing
from sandgate_agent.changes.bounds import Bounds
from sandgate_agent.changes.comparing import Difference
from sandgate_agent.changes.folders import Folder
from sandgate_agent.drive import api
from sandgate_agent.drive.format import head, rows
from sandgate_agent.drive.ops.tree_editor import Edited
from sandgate_agent.drive.tree.stored import StoredTree, is_directory
from sandgate_agent.drive.writing.replacement import Replacement

Path = tuple[bytes, ...]
# It is told, just before the swap, what will lose its last name.
BeforeSwap = Callable[[Sequence[tuple[rows.Inode, Path]]], None]


class Attempt:
    """`pinned` is the root of the writer's mount, which has to stay."""

    def __init__(
        self, drive: api.Drive, replacement: Replacement, pinned: Path, before_swap: BeforeSwap
    ) -> None:
        self.location, self.present = replacement.location, replacement.commit
        # Not the writer's own, or damage to another Drive would count as its fault.
        self.source = replacement.new_blob_source()
        self.published = False
        self._drive, self._replacement, self._pinned, self._before_swap = (
            drive,
            replacement,
            pinned,
            before_swap,
        )

    def folder(self, commit: head.Commit, bounds: Bounds) -> Folder:
        return Folder(StoredTree(self.source, commit), bounds.folder)

    def prepare(
        self, edits: list[Difference], source: Folder, target: Folder, *, exact: bool
    ) -> Edited | None:
        """None if there is nothing to change. Raises if the edits cannot be made."""
        for each in edits:
            if is_directory(each.old) and not is_directory(each.new):
                names = (*target.names, *each.path.split(b"/")[1:])
                if self._pinned[: len(names)] == names:
                    message = (
                        "it would remove the root of the writing Sandbox's mount; stop that Sandbox first"
                    )
                    raise Failure(409, "Conflict", message)
        edited = editing.apply(edits, source, target, now=self._drive.clock(), exact=exact) if edits else None
        if edited is None or not edited.rows:
            return None
        self._drive.check_room(edited)
        return edited

    def publish(self, edited: Edited, target: Folder) -> None:
        removed = [(each, editing.path_in_drive(target, each)) for each in edited.orphans]
        self._replacement.publish(edited, before_swap=lambda: self._before_swap(removed))
        self.published = True


def describe(
    edits: list[Difference], source: Folder, target: Folder, bounds: Bounds, *, related: bool
) -> tuple[changes.Change, ...]:
    found = listing.real(edits, target, source)
    return tuple(each.change for each in listing.describe(found, target, source, bounds, related=related))


def names(paths: list[bytes], bounds: Bounds) -> tuple[changes.Name, ...]:
    return tuple(changes.Name.of(bounds.shown(each)) for each in paths)
