"""Marks, diffs, undos and merges on the engine, by path and with no mount."""

import collections
import stat
import time
import uuid

from agent.support import engine
from agent.support.engine import NAME, NAMESPACE, ROOT

from sandgate import changes, patches
from sandgate_agent.changes import jobs, merging, reviewing, rewriting
from sandgate_agent.drive.format import head
from sandgate_agent.drive.history import ancestry, catalog, forks, marks
from sandgate_agent.drive.transfer import blobs

SANDBOX = "sandbox-uid"


def limits(folder="/", *, rules=None, **chosen):
    """With `rules` it is a mount at /workspace, and otherwise a grant of the file API."""
    selection = changes.Selection(**{key: tuple(value) for key, value in chosen.items()})
    if rules is None:
        return jobs.Limits(folder=folder, selection=selection)
    return jobs.Limits(
        folder=folder, shown_as="/workspace", mount="/workspace", selection=selection, layers=tuple(rules)
    )


class Files:
    """An open Drive, by paths such as b"a/b"."""

    def __init__(self, world, name=NAME, **options):
        self.world, self.name = world, name
        self.location = head.locate(world.store, NAMESPACE, name)
        self.drive = world.open(f"writer-{name}", name=name, **options)

    def inode(self, path):
        inode = self.drive.getattr(ROOT)
        for name in filter(None, path.split(b"/")):
            inode = inode and self.drive.lookup(inode.ino, name)
        return inode

    def place(self, path):
        parent, _, name = path.rpartition(b"/")
        return self.inode(parent).ino, name

    def put(self, files):
        for path, data in files.items():
            self.write(path.encode(), data.encode())

    def mkdir(self, path):
        if self.inode(path) is None:
            self.mkdir(path.rpartition(b"/")[0])
            self.drive.make(*self.place(path), engine.DIRECTORY)

    def write(self, path, data):
        self.mkdir(path.rpartition(b"/")[0])
        inode = self.inode(path) or self.drive.make(*self.place(path), engine.FILE)
        self.drive.truncate(inode.ino, 0)
        self.drive.write(inode.ino, 0, data)

    def remove(self, path):
        inode = self.inode(path)
        if not stat.S_ISDIR(inode.mode):
            return self.drive.unlink(*self.place(path))
        for entry in list(self.drive.entries(inode.ino)):
            self.remove(path + b"/" + entry.name)
        return self.drive.rmdir(*self.place(path))

    def rename(self, path, to):
        self.drive.rename(*self.place(path), *self.place(to))

    def link(self, path, to):
        self.drive.link(self.inode(path).ino, *self.place(to))

    def texts(self):
        return {
            path.decode(): data.decode()
            for path, data in engine.files(self.drive).items()
            if data is not None
        }

    def tree(self):
        """Each path's mode, content and attributes."""
        return {
            path: (
                inode.mode,
                engine.content(self.drive, inode.ino) if stat.S_ISREG(inode.mode) else inode.target,
                {name: self.drive.getxattr(inode.ino, name) for name in self.drive.listxattr(inode.ino)},
            )
            for path, inode in self.inodes().items()
        }

    def inodes(self):
        return {path: entry.inode for path, entry in engine.walk(self.drive)}

    def exactly(self):
        """All that an undo puts back."""
        inodes = self.inodes() | {b"": self.inode(b"")}
        facts = {path: (it.uid, it.gid, it.nlink, it.atime_ns, it.mtime_ns) for path, it in inodes.items()}
        return self.tree(), facts, linked({path: each.ino for path, each in inodes.items()})

    def state(self):
        self.drive.flush()
        return self.location.read_state()

    def mark(self, name=None, undoes=None):
        self.drive.flush()
        wanted = marks.Mark(name=name, time_ns=time.time_ns(), request=str(uuid.uuid4()), undoes=undoes)
        return marks.take(self.location, SANDBOX, [self.name], wanted).number

    def since(self, number, within=None):
        now = self.state()
        then = marks.read(self.location, SANDBOX).state_at(number, self.name, now.born)
        return self._review(then.commit, now.commit, within, related=True)

    def against(self, other, within=None):
        return self._review(other.state().commit, self.state().commit, within, related=False)

    def unmerged(self, source, within=None):
        now = self.state()
        common = merging.require_common(self.location, ancestry.member(now), ancestry.member(source.state()))
        return self._review(common.commit, now.commit, within, related=True)

    def undo(self, number, within=None):
        self.before = self.mark(undoes=number)
        return self.run(
            jobs.Undo(limits=within or limits(), sandbox_uid=SANDBOX, mark=number, before=self.before)
        )

    def fork(self, name):
        self.drive.flush()
        forks.from_drive(self.world.store, NAMESPACE, name, drive=self.name, metadata=catalog.Metadata())
        return Files(self.world, name)

    def merge(self, source, within=None, **options):
        options = {"request": str(uuid.uuid4())} | options
        born = source.state().born
        return self.run(
            jobs.Merge(limits=within or limits(), source=source.name, source_born=born, **options)
        )

    def run(self, job):
        outcome, published = rewriting.run(self.drive.drive, job)
        if published:
            self.drive.end_replacement()
            self.drive.delete_orphans()
        return outcome

    def check(self):
        self.drive.flush()
        engine.check_commit(self.world.location.drive(self.name))

    def _review(self, old, new, within, *, related):
        return reviewing.Review(
            blobs.BlobSource(self.location, None), old, new, within or limits(), related=related
        )


def listed(found):
    """A review's or an outcome's changes, as text."""
    found = found.changes if isinstance(found, changes.Outcome) else found.listed(contents=False)
    return [
        f"{each.kind} {each.old.path + ' ' if each.kind == 'renamed' else ''}{each.latest.path}"
        for each in found
    ]


def patch_of(review):
    found = list(review.listed(contents=True))
    return b"".join(patches.of_change(each, patches.root_of(found)) for each in found)


def linked(numbers):
    """The groups of paths that are one file."""
    groups = collections.defaultdict(set)
    for path, number in numbers.items():
        groups[number].add(path)
    return {frozenset(each) for each in groups.values() if len(each) > 1}
