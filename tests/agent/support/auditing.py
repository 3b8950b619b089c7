"""A node's audit directory and a store, without a cluster."""

import collections
import json

from sandgate import audit
from sandgate.rules import policy
from sandgate_agent.audit import reading, records, segments, spool
from sandgate_agent.audit.record import recorder
from sandgate_agent.drive.base import errors
from sandgate_agent.protocol import messages
from sandgate_agent.store import file_store

FOREVER = 10**17


def source(sandbox="box", owner="alice", *, uid=None, namespace="team"):
    return audit.Source(namespace, sandbox, uid or f"{sandbox}-1", audit.owner_digest(owner))


BOX = source()


class Store:
    """It counts requests, and can be down."""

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

    def send(self, whose, segment):
        self.put(segments.Hour(segment.first - segment.first % segments.HOUR, whose).key, segments.MARKER)
        self.put(segment.key, segment.data)

    def plant(self, whose, times, name="planted", **fields):
        usual = {"sandbox": whose.sandbox, "operation": "write", "verdict": "allowed", "count": 1}
        made = ({"time": audit.time_text(each), "path": f"/{each}"} | usual | fields for each in times)
        for segment in segments.pack(whose, name, records.parse(json.dumps(each).encode() for each in made)):
            self.send(whose, segment)

    def records(self, *, oldest=0, **wanted):
        found, at = [], 0
        while at < FOREVER:
            read = audit.Read(scope=audit.Scope("team"), filter=audit.Filter(**wanted), start=at, end=FOREVER)
            page = reading.page(self, read, oldest=oldest)
            found, at = found + [json.loads(line) for line in page.lines.splitlines()], page.reached
        return found


def log_of(root, whose=BOX):
    log = recorder.Recorder(request_flush=lambda: None)
    file = str(spool.file_of(root, whose))
    log.configure(messages.AuditSpec(file=file, namespace=whose.namespace, sandbox=whose.sandbox))
    return log


def write(root, paths, whose=BOX, *, allowed=False):
    log = log_of(root, whose)
    for path in paths:
        log.record("write", str(path).encode(), policy.UNRESTRICTED, None, allowed=allowed)
    log.flush()


def total(found):
    return sum(each["count"] for each in found)


def leftovers(root):
    return [each.name for each in root.iterdir() if not each.name.startswith(".")]
