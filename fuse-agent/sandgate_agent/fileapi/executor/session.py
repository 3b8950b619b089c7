"""Performs one request's steps. The caller runs one step at a time, while nothing else changes the Drive."""

import array
import bisect
import errno
import functools
import hashlib
import stat
from collections.abc import Callable, Sequence
from typing import assert_never

import msgspec

from sandgate_agent.drive import api
from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import rows
from sandgate_agent.fileapi import entries, failures, paths, steps
from sandgate_agent.fileapi.executor import granted_tree, walk
from sandgate_agent.fileapi.executor.change_listener import ChangeListener


class Session:
    """What one request keeps between its steps: the file that it reads, and the one that it writes."""

    def __init__(self, drive: api.Drive, caller: steps.Caller, listener: ChangeListener) -> None:
        self._drive, self._caller = drive, caller
        self._tree = granted_tree.GrantedTree(drive, caller.scope, listener)
        self._held: int | None = None
        self._opened: rows.Inode | None = None
        self._temporary, self._written = 0, 0
        self._installed = array.array("Q")  # in order, since inode numbers rise
        self._closed = False

    def close(self) -> None:
        self._closed = True
        self._hold(None)

    def perform(self, step: steps.Step, outcome: steps.Outcome) -> errors.WouldBlock | None:
        """Raises `WouldBlock` if the step must be repeated after a wait, and returns it if it must not."""
        if self._closed:
            raise failures.writer_changing()
        tree = self._tree
        match step:
            case steps.Stat(path):
                outcome.inode = self._open(tree.existing(path))
            case steps.Read(offset, size):
                outcome.data = self._read(offset, size)
            case steps.Walk():
                outcome.items = self._walk(step)
            case steps.Begin(path, size, conditions, target):
                self._check_start(path, size, conditions)
                self._hold(None)
                self._held = self._temporary = self._drive.make_temporary(target=target).ino
                self._written = len(target or b"")
            case steps.Resume():
                outcome.inode = self._resume(step)
            case steps.Append(data):
                self._written += self._drive.write(self._temporary_file().ino, self._written, data)
            case steps.Install(path, attributes, conditions):
                outcome.inode = tree.install(self._temporary_file(), path, attributes, conditions)
                self._installed.append(outcome.inode.ino)
            case steps.Link(path, source, attributes):
                tree.install(self._installed_file(source), path, attributes, steps.Conditions())
            case steps.Progress(path, upload):
                outcome.inode = self._drive.find_temporary(self._upload_key(path, upload))
            case steps.Abandon(path, upload):
                self._drive.discard_temporary(self._upload_key(path, upload))
            case steps.MakeDirectory(path, attributes):
                outcome.inode = tree.make_directory(path, attributes)
            case steps.Move():
                outcome.inode = tree.move(step)
            case steps.Remove():
                outcome.inode = tree.remove(step)
            case steps.Sync():
                return self._drive.fsync()
            case _:
                assert_never(step)
        return None

    def _hold(self, ino: int | None) -> None:
        """Keep this inode's data even if it is unlinked, and release the one that was held before."""
        if ino is not None:
            self._drive.hold(ino)
        if self._held is not None:
            self._drive.release(self._held)
        self._held = ino

    def _open(self, inode: rows.Inode) -> rows.Inode:
        if stat.S_ISREG(inode.mode):
            self._hold(inode.ino)
            self._opened = inode
        return inode

    def _read(self, offset: int, size: int) -> bytes:
        assert self._opened is not None
        then, now = self._opened, self._drive.getattr(self._opened.ino)
        # Losing a name moves the ctime too, and leaves the content whole.
        same_ctime = now.ctime_ns == then.ctime_ns or now.nlink < then.nlink
        if not same_ctime or (now.mtime_ns, now.size) != (then.mtime_ns, then.size):
            raise failures.conflict("the file was changed while it was being read; try again")
        return self._drive.read(now.ino, offset, size)

    def _walk(self, step: steps.Walk) -> list[steps.Item]:
        top = self._tree.existing(step.path)
        if not stat.S_ISDIR(top.mode):
            raise failures.conflict(
                f"{paths.quoted(step.path)} is a {entries.noun(top)}, and not a directory"
            )
        items = walk.page(self._drive, top.ino, step) if top.size else []
        if step.contents and items and items[-1].data is None:
            self._open(items[-1].inode)
        return items

    def _check_start(self, path: paths.Path, size: int, conditions: steps.Conditions) -> None:
        self._tree.check_replaceable(path, conditions)
        if size > (free := self._drive.statfs().free_bytes):
            raise failures.insufficient_storage(
                f"{paths.quoted(path)} needs {size} bytes, and the Drive's quota leaves {free}"
            )

    def _upload_key(self, path: paths.Path, upload: str) -> bytes:
        identity = msgspec.msgpack.encode((self._caller.user, self._caller.scope + path, upload))
        return hashlib.blake2b(identity, digest_size=20).digest()

    def _resume(self, step: steps.Resume) -> rows.Inode:
        key = self._upload_key(step.path, step.upload)
        temporary = self._drive.find_temporary(key)
        if step.offset != (arrived := temporary.size if temporary else 0):
            raise failures.conflict(f"the upload is at offset {arrived}, not {step.offset}; go on from there")
        self._check_start(step.path, step.size, step.conditions)
        temporary = temporary or self._drive.make_temporary(key=key)
        self._temporary, self._written = temporary.ino, temporary.size
        return temporary

    def _temporary_file(self) -> rows.Inode:
        """Two requests can share an upload's temporary file, so check that no other has changed it."""
        try:
            temporary = self._drive.getattr(self._temporary)
        except errors.Refused as error:
            if error.errno != errno.ESTALE:
                raise
        else:
            if not temporary.parent and temporary.size == self._written:
                return temporary
        raise failures.conflict("another request has changed the upload; ask for its offset")

    def _installed_file(self, path: paths.Path) -> rows.Inode:
        if inode := self._tree.find(path):
            index = bisect.bisect_left(self._installed, inode.ino)
            if index < len(self._installed) and self._installed[index] == inode.ino:
                return inode
        raise failures.bad_request(
            f"a hard link must name an earlier file of the tar; {paths.quoted(path)} is none"
        )


class BatchRun:
    """Runs a batch one step at a time, so that the caller decides what happens between steps."""

    def __init__(self, session: Session, batch: Sequence[steps.Step]) -> None:
        self.outcome = steps.Outcome()
        self._session, self._batch = session, batch

    @property
    def next(self) -> steps.Step | None:
        ended = self.outcome.failure or self.outcome.done == len(self._batch)
        return None if ended else self._batch[self.outcome.done]

    def advance(self) -> Callable[[], None] | None:
        """Attempt the next step. If it returns a function, run that in a thread before going on."""
        try:
            pending = self._session.perform(self._batch[self.outcome.done], self.outcome)
        except errors.WouldBlock as blocked:
            return functools.partial(self._wait, blocked)
        except Exception as error:
            self._fail(error)
            return None
        self.outcome.done += 1
        return functools.partial(self._wait, pending) if pending else None

    def _wait(self, blocked: errors.WouldBlock) -> None:
        try:
            blocked.wait()
        except Exception as error:
            self._fail(error)

    def _fail(self, error: Exception) -> None:
        failure = failures.from_error(error)
        self.outcome.failure = failure.code, failure.reason, str(failure)
