"""Turning a plan's edits into rows."""

import stat

from msgspec.structs import replace

from sandgate.files import Failure
from sandgate_agent.changes import comparing
from sandgate_agent.changes.comparing import Difference
from sandgate_agent.changes.folders import Folder
from sandgate_agent.drive.format import rows
from sandgate_agent.drive.ops.tree_editor import Edited, TreeEditor
from sandgate_agent.drive.tree.stored import is_directory


def apply(edits: list[Difference], source: Folder, target: Folder, *, now: int, exact: bool) -> Edited:
    """With `exact` a file gets its times back, and its number if that is free, as an undo wants.

    Otherwise it is a new file, as after `git checkout`: `make` sees that it has changed, and a program that
    is running from the old one goes on.
    """
    return _Editing(edits, source, target, now=now, exact=exact).run()


class _Editing:
    def __init__(
        self, edits: list[Difference], source: Folder, target: Folder, *, now: int, exact: bool
    ) -> None:
        self._edits, self._source, self._target, self._now, self._exact = edits, source, target, now, exact
        self._editor = TreeEditor(
            target.tree, now=now, next_inode=source.tree.commit.next_inode if exact else 0
        )
        self._paths = {each.path for each in edits}
        self._directories: dict[bytes, int] = {}
        self._numbers: dict[int, int] = {}  # by the source's number, the target's

    def run(self) -> Edited:
        editor = self._editor
        if self._target.top is None:
            self._directories[b""] = self._make_top()
        for each in reversed(self._edits):
            if each.old and not (is_directory(each.old) and is_directory(each.new)):
                parent, _, name = each.path.rpartition(b"/")
                editor.detach(self._directory(parent), name)
        for path, old, new, *_ in self._edits:
            if new is None:
                continue
            if old and is_directory(old) and is_directory(new):
                self._fill(old.ino, new)
                continue
            parent, _, name = path.rpartition(b"/")
            if new.ino not in self._numbers:
                self._numbers[new.ino] = self._unchanged_twin(new) or self._fill(self._free_number(new), new)
            editor.attach(self._directory(parent), name, self._numbers[new.ino])
            if is_directory(new):
                self._directories[path] = self._numbers[new.ino]
        return editor.finish()

    def _directory(self, path: bytes) -> int:
        if path in self._directories:
            return self._directories[path]
        found = self._target.at(path)
        assert found is not None
        return found.ino

    def _fill(self, number: int, model: rows.Inode) -> int:
        if not self._exact:
            # The file API makes no setuid file either.
            mode = model.mode & ~(stat.S_ISUID | (0 if is_directory(model) else stat.S_ISGID))
            model = replace(model, mode=mode, atime_ns=self._now, mtime_ns=self._now, ctime_ns=self._now)
        self._editor.fill(number, self._source.tree, model)
        return number

    def _unchanged_twin(self, model: rows.Inode) -> int | None:
        """The target's file under another of the model's names, if that name stays as it is."""
        source, target = self._source, self._target
        for path in source.paths_of(model) if model.nlink > 1 and not is_directory(model) else ():
            twin = target.at(path) if path and path not in self._paths else None
            if (
                twin
                and twin.nlink < rows.MAX_LINKS
                and comparing.is_same(source.tree, model, target.tree, twin)
            ):
                return twin.ino
        return None

    def _free_number(self, model: rows.Inode) -> int:
        if self._exact and not self._editor.has_name(model.ino):
            holder = self._editor.inode(model.ino)
            # The kernel never looks into a directory again once it has removed it, and it may still have this
            # one.
            is_removed_directory = holder and is_directory(holder) and not holder.nlink
            if holder is None or (
                stat.S_IFMT(holder.mode) == stat.S_IFMT(model.mode) and not is_removed_directory
            ):
                return model.ino
        return self._editor.new_number()

    def _make_top(self) -> int:
        """A grant's folder is made by the first write."""
        source, target = self._source.tree, self._target.tree
        model, present, number = source.inode(rows.ROOT), target.inode(rows.ROOT), rows.ROOT
        for name in self._target.names:
            model, present = source.child(model, name), target.child(present, name)
            if model is None or (present and not is_directory(present)):
                raise Failure(
                    409, "Conflict", "the path that you were granted is no directory; ask the Drive's owner"
                )
            parent, number = number, present.ino if present else self._fill(self._editor.new_number(), model)
            if present is None:
                self._editor.attach(parent, name, number)
        return number


def path_in_drive(target: Folder, inode: rows.Inode) -> tuple[bytes, ...]:
    """One of the names that an inode has in the folder, from the Drive's root."""
    path = next(each for each in target.paths_of(inode) if each is not None)
    return (*target.names, *path.split(b"/")[1:])
