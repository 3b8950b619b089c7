"""For tests of history and collection: a store in memory, and a way to interleave requests to it."""

import concurrent.futures
import functools
import itertools
import threading

from agent.support import engine
from agent.support.engine import NAMESPACE, ROOT

from sandgate_agent.drive.format import head
from sandgate_agent.drive.gc import collect
from sandgate_agent.drive.history import catalog, snapshots, verify
from sandgate_agent.store import stores

METADATA = catalog.Metadata(uid="uid-1", owner="ada")
DAY = 24 * 3600


class MemoryStore:
    """A store with a clock that the test sets."""

    _versions = itertools.count()

    def __init__(self):
        self.objects = {}
        self.now = 10**9  # decades behind the machine's clock

    def get(self, key):
        return stores.Stored(*self.objects[key][:2]) if key in self.objects else None

    def get_range(self, key, offset, length):
        return self.objects[key][0][offset : offset + length] if key in self.objects else None

    def put(self, key, data):
        self.objects[key] = data, str(next(self._versions)), self.now * 10**9

    def create(self, key, data):
        return key not in self.objects and not self.put(key, data)

    def swap(self, key, data, *, expected):
        return key in self.objects and self.objects[key][1] == expected and not self.put(key, data)

    def list(self, prefix):
        found = sorted(self.objects.items())
        return [stores.Listed(key, len(data), at) for key, (data, _, at) in found if key.startswith(prefix)]

    def list_page(self, prefix, *, after, limit):
        return [listed for listed in self.list(prefix) if listed.key > after][:limit]

    def delete(self, key):
        self.objects.pop(key, None)

    def delete_many(self, keys):
        for key in keys:
            self.delete(key)


class HistoryWorld(engine.World):
    """A world with helpers for history. Each Drive has one file, `file`, whose content tells its state."""

    def __init__(self, path, *, memory=True, create=True):
        super().__init__(path, create=False)
        if memory:
            self.store.inner = MemoryStore()
        self.location = head.locate(self.store.inner, NAMESPACE, engine.NAME)
        self.at = self.store, NAMESPACE
        if create:
            catalog.create(*self.at, engine.NAME)

    def change(self, drive, data):
        found = drive.lookup(ROOT, b"file")
        ino = found.ino if found else drive.make(ROOT, b"file", engine.FILE).ino
        drive.truncate(ino, 0)
        drive.write(ino, 0, data)

    def write(self, data, name=engine.NAME):
        drive = self.open(f"writer-{name}", name=name, cache_limit=0)
        self.change(drive, data)
        drive.close()

    def leave_fenced_journal(self, data, node="a"):
        """Leave a fenced state directory in which another file, `late`, is unpublished."""
        drive = self.open(node, cache_limit=0)
        engine.put(drive, b"late", data)
        drive.fsync()
        drive.abandon()
        assert catalog.fence(*self.at, engine.NAME, holder=f"node {node}")

    def snapshot(self, name, drive=engine.NAME):
        return snapshots.take(*self.at, name, drive=drive, uid="uid-1")

    def collect(self, **options):
        return collect.run(*self.at, **{"min_age": 0, "repack": True} | options)

    def keys(self, folder):
        return [listed.key for listed in self.store.inner.list(f"namespaces/{NAMESPACE}/{folder}")]

    def contents(self):
        """The files of every Drive and snapshot, each of which must pass `verify`."""
        found = {}
        for name in (key.split("/")[-2] for key in self.keys("drives/")):
            if catalog.describe(*self.at, name):
                assert verify.drive(*self.at, name).faults == [], name
                found[name] = self.files_of(self.location.drive(name).read_live_drive().commit)
        for each in snapshots.list_all(*self.at):
            assert verify.snapshot(*self.at, each.name).faults == [], each.name
            generated = each.name.rpartition("-project-")[0]
            label = f"@{generated or each.name}"
            found[label + "+" * (label in found)] = self.files_of(each.commit)
        return found

    def files_of(self, commit):
        return b" ".join(data for _, data in sorted(engine.files_in(self.location, commit).items()))


class Scheduler:
    """Runs actors so that only one moves at a time, and `order` says whose request is next.

    Each actor is given its own world on the same store. Once `order` runs out they finish one by one.
    """

    def __init__(self, history, actors, order):
        self._order, self._live = iter(order), list(range(len(actors)))
        self._gates = [threading.Semaphore(0) for _ in actors]
        self.requests = [0] * len(actors)
        with concurrent.futures.ThreadPoolExecutor(len(actors)) as pool:
            runs = [pool.submit(self._act, history, *each) for each in enumerate(actors)]
            self._pass()
        self.results = [run.result() for run in runs]

    def _act(self, shared, number, actor):
        own = HistoryWorld(shared.path, create=False)
        own.store.inner = shared.store.inner
        own.store.before = functools.partial(self._request, number)
        self._gates[number].acquire()
        try:
            return actor(own)
        finally:
            own.stop()
            self._live.remove(number)
            self._pass()

    def _request(self, number, method, key):
        self.requests[number] += 1
        self._pass()
        self._gates[number].acquire()

    def _pass(self):
        if self._live:
            self._gates[next((each for each in self._order if each in self._live), self._live[0])].release()
