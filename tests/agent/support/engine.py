"""What the drive engine's tests share."""

import collections
import stat
import time
from pathlib import Path

from sandgate_agent.drive import blocking, opening
from sandgate_agent.drive.base import errors, options
from sandgate_agent.drive.format import btree, head, rows
from sandgate_agent.drive.format.rows import ROOT
from sandgate_agent.drive.history import catalog, verify
from sandgate_agent.drive.ops import directory_ops
from sandgate_agent.drive.transfer import blobs
from sandgate_agent.drive.tree.view import View
from sandgate_agent.store import file_store

FILE = stat.S_IFREG | 0o644
DIRECTORY = stat.S_IFDIR | 0o755
NAMESPACE, NAME = "team", "project"


class WatchedStore:
    """A real store that counts what passes, and lets a test step in before and after each call."""

    def __init__(self, root):
        self.inner = file_store.FileStore(str(root))
        self.before = self.after = None
        self.down = False
        self.reset()

    def reset(self):
        self.calls = collections.Counter()
        self.uploaded = self.downloaded = 0

    def __getattr__(self, method):
        def call(key, *args, **kwargs):
            if self.down:
                raise errors.StoreUnavailable("the test's store is down")
            if self.before:
                self.before(method, key)
            result = getattr(self.inner, method)(key, *args, **kwargs)
            self.calls[method] += 1
            if method in ("put", "create", "swap"):
                self.uploaded += len(args[0])
            elif method in ("get", "get_range") and result is not None:
                self.downloaded += len(result.data if method == "get" else result)
            return self.after(method, key, result) if self.after else result

        return call


class World:
    """A store with one Drive, and nodes to open it on. Nothing is published until a test asks."""

    def __init__(self, path, *, create=True):
        self.path = Path(path)
        self.url = f"file://{self.path}/store"
        self.store = WatchedStore(self.path / "store")
        self.location = head.locate(self.store.inner, NAMESPACE, NAME)
        self._opened = []
        if create:
            catalog.create(self.url, NAMESPACE, NAME)

    def options(self, node="a", **changes):
        usual = {
            "store_url": self.url,
            "namespace": NAMESPACE,
            "name": NAME,
            "state_dir": str(self.state(node)),
            "cache_dir": str(self.path / node / "cache"),
            "holder": f"node {node}",
            "disk_reserve": 0,
            "publish_delay": 3600,
            "poll_interval": 0.01,
        }
        return options.Options(**usual | changes)

    def open(self, node="a", *, on_commit=None, **changes):
        drive = opening.open_drive(self.options(node, **changes), on_commit=on_commit, store=self.store)
        self._opened.append(drive)
        return blocking.Blocking(drive)

    def reader(self, node="reader", **changes):
        return self.open(node, writable=False, **changes)

    def recover(self, node="a", **changes):
        cache = str(self.path / node / "cache")
        return opening.recover(
            str(self.state(node)), cache_dir=cache, cache_limit=1 << 30, store=self.store, **changes
        )

    def state(self, node="a"):
        return self.path / node / "state"

    def logs(self, node="a"):
        return sorted(self.state(node).glob("*.log"))

    def packs(self):
        return sorted(self.path.glob(f"store/namespaces/{NAMESPACE}/packs/*/*"))

    def published(self):
        """The files in the store's present commit, as a node with no cache sees them."""
        check_commit(self.location)
        reader = self.reader(cache_limit=0, poll_interval=3600)
        try:
            return files(reader)
        finally:
            reader.close()

    def stop(self):
        for drive in self._opened:
            drive.abandon()


def put(drive, name, data=b"", parent=ROOT):
    ino = drive.make(parent, name, FILE).ino
    drive.write(ino, 0, data)
    return ino


def content(drive, ino):
    return drive.read(ino, 0, 1 << 40)


def walk(drive, ino=ROOT, path=b""):
    for entry in drive.entries(ino):
        yield path + entry.name, entry
        if stat.S_ISDIR(entry.inode.mode):
            yield from walk(drive, entry.inode.ino, path + entry.name + b"/")


def files(drive):
    """Each path, with its content if it is a regular file."""
    return {
        path: content(drive, entry.inode.ino) if stat.S_ISREG(entry.inode.mode) else None
        for path, entry in walk(drive)
    }


def files_in(location, commit):
    """The content of each file at the top of a commit."""
    view = View(blobs.BlobSource(location, None), commit, wait=True)
    entries = directory_ops.listing(view, ROOT, 0, 1000, None)
    return {entry.name: view.read(entry.inode.ino, 0, entry.inode.size) for entry in entries}


def disk_image(path):
    return {file.relative_to(path): file.read_bytes() for file in path.rglob("*") if file.is_file()}


def flip(path, position):
    data = bytearray(path.read_bytes())
    data[position] ^= 0x40
    path.write_bytes(data)


def eventually(condition):
    deadline = time.monotonic() + 60
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)
    return result


def check_commit(location):
    """Assert that the rows of the present commit agree with each other and with its totals."""
    assert verify.drive(location.store, location.namespace, location.name).faults == []
    commit = location.read_head().drive.commit
    source = blobs.BlobSource(location, None)
    inodes, entries, slots, links, orphans = {}, set(), set(), set(), set()
    allocated, xattr_bytes = collections.Counter(), collections.Counter()
    for key, value in btree.Tree(source.page, commit.root, wait=True).scan(b"", b"\xff" * 8):
        ino, kind, row = rows.ino_of(key), key[6], rows.decode(value)
        assert kind in (rows.INODE, rows.ORPHAN) or ino in inodes, f"{key} belongs to no inode"
        if kind == rows.INODE:
            inodes[ino] = row
            if row.nlink and ino != ROOT:
                links.add((ino, row.parent, row.name))
        elif kind == rows.ENTRY:
            entries.add((row.ino, ino, key[7:], row.offset))
        elif kind == rows.SLOT:
            slots.add((row.ino, ino, row.name, rows.number_of(key)))
            assert rows.FIRST_OFFSET <= rows.number_of(key) < inodes[ino].next_offset
        elif kind == rows.LINK:
            assert (ino, *rows.link_of(key)) not in links
            links.add((ino, *rows.link_of(key)))
        elif kind == rows.ORPHAN:
            orphans.add(rows.number_of(key))
        elif kind == rows.XATTRS:
            xattr_bytes[ino] = sum(len(name) + len(data) for name, data in row.values.items())
        else:
            assert 0 < row.length == len(source.chunk(row.ref, True))
            assert rows.number_of(key) * rows.CHUNK + row.length <= inodes[ino].size
            allocated[ino] += row.length

    assert entries == slots
    assert links == {entry[:3] for entry in entries}
    assert orphans == {ino for ino, inode in inodes.items() if not inode.nlink}
    counts = collections.Counter(ino for ino, _, _ in links)
    children = collections.Counter(parent for _, parent, _ in links)
    subdirectories = collections.Counter(parent for ino, parent, _ in links if stat.S_ISDIR(inodes[ino].mode))
    for ino, inode in inodes.items():
        assert (inode.allocated, inode.xattr_bytes) == (allocated[ino], xattr_bytes[ino])
        if stat.S_ISDIR(inode.mode) and inode.nlink:
            assert (inode.size, inode.nlink) == (children[ino], 2 + subdirectories[ino])
        else:
            assert inode.nlink == counts[ino]
    assert commit.inodes == len(inodes)
    assert commit.next_inode > max(inodes)
    assert commit.used_bytes == allocated.total() + xattr_bytes.total()
