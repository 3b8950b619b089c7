"""What the agent does in the store outside any mount, mostly on the operator's behalf."""

import collections
import logging
import pathlib
from typing import assert_never

import msgspec

from sandgate import assignment, files, permissions, storage
from sandgate_agent.changes import jobs, reviewing
from sandgate_agent.checkpoints import checkpoint_store
from sandgate_agent.drive import opening
from sandgate_agent.drive.base import errors, options
from sandgate_agent.drive.format import head
from sandgate_agent.drive.history import ancestry, catalog, forks, marks, snapshots, verify
from sandgate_agent.drive.transfer import blobs, cache
from sandgate_agent.node.host import collection
from sandgate_agent.node.host.layout import Layout
from sandgate_agent.store import backends, probe, stores
from sandgate_agent.vfs import grants

logger = logging.getLogger(__name__)


class StoreService:
    """The node's connection to the store. Its methods block, so call them in a thread."""

    def __init__(self, layout: Layout, settings: assignment.AgentSettings) -> None:
        self.store_url = settings.store_url or layout.store.as_uri()
        self.fault: str | None = "the agent has not finished checking the store"
        # The journals saved as snapshots since this agent started, by namespace. When a count changes, the
        # operator looks for new snapshots.
        self.rescues: collections.Counter[str] = collections.Counter()
        self._layout, self._settings = layout, settings
        self._collection = collection.Collection(layout.collection)
        self._checked_store: stores.Store | None = None

    def check(self) -> bool:
        """Test the store's conditional writes. `store` raises an error until this has passed once."""
        try:
            store = backends.open_store(self.store_url)
            probe.check(store)
        except errors.DriveError as error:
            if str(error) != self.fault:
                logger.error("The store cannot be used: %s", error)
            self.fault = str(error)
            return False
        self._checked_store, self.fault = store, None
        return True

    @property
    def store(self) -> stores.Store:
        if self._checked_store is None:
            raise errors.StoreUnavailable(self.fault)
        return self._checked_store

    def has_local_store(self) -> bool:
        return (self._layout.store / "namespaces").exists()

    def options(self, namespace: str, name: str) -> options.Options:
        """Options for opening a Drive in the agent itself. A writer must also set `state_dir`."""
        return options.Options(
            store_url=self.store_url,
            namespace=namespace,
            name=name,
            state_dir="",
            cache_dir=str(self._layout.cache),
            cache_limit=self._settings.cache_limit,
            journal_limit=self._settings.journal_limit,
            low_memory=True,
        )

    def checkpoint_store(self, namespace: str) -> checkpoint_store.CheckpointStore:
        cache_dir, cache_limit = str(self._layout.cache), self._settings.cache_limit
        return checkpoint_store.CheckpointStore(
            self.store, namespace, cache_dir=cache_dir, cache_limit=cache_limit
        )

    def handle(self, request: storage.AnyRequest) -> object:
        """Carry out one of the operator's requests, and return the answer to send back."""
        store = self.store
        match request:
            case storage.FindDrive(namespace, name):
                return self._find_drive(namespace, name)
            case storage.FindDeleted(namespace, name):
                return [
                    storage.StoredDrive(
                        record=grants.stored_permissions(each.metadata),
                        lineage=each.born,
                        used_bytes=each.commit.used_bytes,
                    )
                    for each in reversed(catalog.list_trash(store, namespace, name))
                ]
            case storage.KeepDrive(namespace, name, record):
                if catalog.create(store, namespace, name, _to_metadata(record)) != _to_metadata(record):
                    catalog.set_metadata(store, namespace, name, _to_metadata(record))
            case storage.Fork():
                self._fork(request)
            case storage.Restore(namespace, name, snapshot, token):
                return forks.restore(store, namespace, name, snapshot=snapshot, token=token)
            case storage.Oust(namespace, name, holder):
                return catalog.fence(store, namespace, name, holder=holder)
            case storage.TrashDrive(namespace, name, uid):
                # A Drive object that was deleted before it adopted the stored data must not trash that data.
                if (found := self._find_drive(namespace, name)) and found.record.uid == uid:
                    catalog.trash(store, namespace, name, uid=uid)
            case storage.DiscardDrive(namespace, name, uid):
                catalog.discard(store, namespace, name, uid=uid)
            case storage.FindSource(namespace, name):
                return self._find_source(namespace, name)
            case storage.IsMerged(namespace, name, folder):
                return self._is_merged(namespace, name, folder)
            case storage.ListMarks():
                return marks.list_all(store)
            case storage.DeleteMarks(namespace, name):
                marks.delete(store, namespace, name)
            case storage.Verify(namespace, name):
                verdict = verify.drive(store, namespace, name)
                return storage.Verdict(files=verdict.files, bytes=verdict.bytes, faults=list(verdict.faults))
            case storage.FindSnapshot(namespace, name):
                return self._find_snapshot(namespace, name)
            case storage.TakeSnapshot(namespace, name, drive, uid):
                snapshots.take(store, namespace, name, drive=drive, uid=uid)
            case storage.KeepSnapshot(namespace, name, uid):
                if kept := self._find_snapshot(namespace, name):
                    snapshots.amend(store, namespace, name, uid=uid, metadata=_to_metadata(kept.record))
            case storage.DeleteSnapshot(namespace, name, uid):
                if (kept := self._find_snapshot(namespace, name)) and kept.uid == uid:
                    snapshots.delete(store, namespace, name, uid=uid)
            case storage.ListSnapshots(namespace):
                return {each.name: each.drive for each in snapshots.list_all(store, namespace)}
            case storage.Collect():
                return self._collection.advance(store, request)
            case storage.ListCheckpoints():
                return checkpoint_store.list_all(store)
            case storage.DeleteCheckpoint(namespace, name):
                checkpoint_store.delete(store, namespace, name)
            case _:
                assert_never(request)
        return None

    def recover(self, journals: pathlib.Path, namespace: str | None) -> None:
        """Publish the journals that a worker left. One whose Drive has changed since becomes a snapshot."""
        for journal in sorted(journals.glob("*")):
            self.recover_one(journal, namespace)

    def recover_one(self, journal: pathlib.Path, namespace: str | None) -> None:
        cache_dir, cache_limit = str(self._layout.cache), self._settings.cache_limit
        if rescued := opening.recover(str(journal), cache_dir=cache_dir, cache_limit=cache_limit):
            logger.warning(
                "Drive %s moved on without its last writes, which are now snapshot %s", journal.name, rescued
            )
            self.rescues.update([namespace] if namespace else [])

    def _find_drive(self, namespace: str, name: str) -> storage.StoredDrive | None:
        found = catalog.describe(self.store, namespace, name)
        if found is None:
            return None
        return storage.StoredDrive(
            record=grants.stored_permissions(found.metadata),
            lineage=found.born,
            used_bytes=found.used_bytes,
            holder=found.holder,
            restored=found.restored,
        )

    def blob_source(self, location: head.DriveLocation) -> blobs.BlobSource:
        return blobs.BlobSource(
            location, cache.DiskCache(str(self._layout.cache), self._settings.cache_limit)
        )

    def _find_source(self, namespace: str, name: str) -> str | None:
        location = head.locate(self.store, namespace, name)
        source = ancestry.read(location, ancestry.member(location.read_state())).source
        found = source and catalog.describe(self.store, namespace, source.drive)
        return source.drive if source and found and found.born == source.born else None

    def _is_merged(self, namespace: str, name: str, folder: str) -> bool:
        location = head.locate(self.store, namespace, name)
        state = location.read_state()
        own = ancestry.read(location, ancestry.member(state))
        merge = next((each for each in own.merges if ancestry.member(each.common) == own.source), None)
        if merge is None:
            return False
        try:
            limits = jobs.Limits(folder=folder)
            return not reviewing.Review(
                self.blob_source(location), merge.common.commit, state.commit, limits, related=True
            ).found
        except files.Failure:  # too many differences
            return False

    def _find_snapshot(self, namespace: str, name: str) -> storage.StoredSnapshot | None:
        found = snapshots.describe(self.store, namespace, name)
        if found is None:
            return None
        drive = catalog.describe(self.store, namespace, found.drive)
        return storage.StoredSnapshot(
            name=name,
            drive=found.drive,
            uid=found.uid,
            record=grants.stored_permissions(
                drive.metadata if drive and drive.born == found.born else found.metadata
            ),
            used_bytes=found.commit.used_bytes,
            taken=found.taken_ns / 1e9,
        )

    def _fork(self, request: storage.Fork) -> None:
        where, record = (self.store, request.namespace, request.name), _to_metadata(request.record)
        if request.drive is None:
            forks.from_snapshot(*where, snapshot=request.snapshot or "", metadata=record)
        elif request.lineage is None:
            forks.from_drive(*where, drive=request.drive, metadata=record)
        else:
            forks.from_trash(*where, drive=request.drive, born=request.lineage, metadata=record)


def _to_metadata(record: permissions.Record) -> catalog.Metadata:
    return msgspec.convert(msgspec.to_builtins(record), catalog.Metadata)
