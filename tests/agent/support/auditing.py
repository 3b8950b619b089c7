"""A node's audit directory and a store, without a cluster."""

import collections
import json

import zstandard

from sandgate import audit
from sandgate.rules import policy
from sandgate_agent.audit import reading, records, segments, spool
from sandgate_agent.audit.record import recorder
from sandgate_agent.audit.record.spec import AuditSpec
from sandgate_agent.drive.base import errors
from sandgate_agent.store import file_store

FOREVER = 10**17


def source(sandbox="box", owner="alice", *, uid=None, namespace="team"):
    return audit.Source(namespace, sandbox, uid or f"{sandbox}-1", audit.owner_digest(owner))


BOX = source()


class Store:
    """A directory store that counts its requests, and can be switched off."""

    def __init__(self, root):
        root.mkdir()
        self.inner, self.down, self.requests = file_store.FileStore(str(root)), False, collections.Counter()

    def __getattr__(self, method):
        def call(*arguments, **options):
            self.requests[method] += 1
            if self.down:
                raise errors.StoreUnavailable("the store is down")
            return getattr(self.inner, method)(*arguments, **options)

        return call

    def send(self, sandbox, segment):
        self.put(segments.Hour(segment.first - segment.first % segments.HOUR, sandbox).key, segments.MARKER)
        self.put(segment.key, segment.data)

    def plant(self, sandbox, times, name="planted", **fields):
        defaults = {"sandbox": sandbox.sandbox, "operation": "write", "verdict": "allowed", "count": 1}
        made = ({"time": audit.time_text(each), "path": f"/{each}"} | defaults | fields for each in times)
        for segment in segments.pack(
            sandbox, name, records.parse(json.dumps(each).encode() for each in made)
        ):
            self.send(sandbox, segment)

    def records(self, *, oldest=0, **wanted):
        found, at = [], 0
        while at < FOREVER:
            read = audit.Read(scope=audit.Scope("team"), filter=audit.Filter(**wanted), start=at, end=FOREVER)
            page = reading.page(self, read, oldest=oldest)
            found, at = found + [json.loads(line) for line in page.lines.splitlines()], page.reached
        return found


def as_first_released(store):
    """What that release reads: every record of every object, from the folder of the record's minute."""
    found = []
    for each in store.list("audit/records/"):
        data = store.get(each.key).data
        assert data.startswith(b"SGAU\0\1")
        for record in records.parse(zstandard.decompress(data[6:]).splitlines()):
            assert audit.moment(record.time).strftime("/%Y-%m-%d/%H/%M/") in each.key
            found.append(json.loads(record.line))
    return sorted(found, key=lambda each: each["time"])


def log_of(root, sandbox=BOX):
    log = recorder.Recorder(request_flush=lambda: None)
    file = str(spool.file_of(root, sandbox))
    log.configure(AuditSpec(file=file, namespace=sandbox.namespace, sandbox=sandbox.sandbox))
    return log


def write(root, paths, sandbox=BOX, *, allowed=False):
    log = log_of(root, sandbox)
    for path in paths:
        log.record("write", str(path).encode(), policy.UNRESTRICTED, None, allowed=allowed)
    log.flush()


def total(found):
    return sum(each["count"] for each in found)


def leftovers(root):
    return [each.name for each in root.iterdir() if not each.name.startswith(".")]
