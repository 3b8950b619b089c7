"""What the agent does to Drives outside any mount. Every method blocks."""

import logging
import pathlib
from collections.abc import Mapping

import msgspec

from sandgate import assignment, permissions
from sandgate_agent.drive import catalog, errors, opening
from sandgate_agent.node.layout import Layout

logger = logging.getLogger(__name__)


class Drives:
    def __init__(self, layout: Layout, settings: assignment.AgentSettings) -> None:
        self.store_url = layout.store.as_uri()
        self._layout, self._settings = layout, settings

    def has_local_store(self) -> bool:
        return any(self._layout.store.iterdir())

    def read_record(self, namespace: str, name: str) -> permissions.Record | None:
        stored = catalog.read_record(self.store_url, namespace, name)
        return None if stored is None else msgspec.convert(msgspec.to_builtins(stored), permissions.Record)

    def write_record(self, namespace: str, name: str, record: permissions.Record) -> None:
        wanted = msgspec.convert(msgspec.to_builtins(record), catalog.Record)
        if catalog.create(self.store_url, namespace, name, wanted) != wanted:
            catalog.set_record(self.store_url, namespace, name, wanted)

    def trash(self, namespace: str, name: str, *, uid: str) -> None:
        # An object that was deleted before it adopted the data has no say over it.
        record = self.read_record(namespace, name)
        if record is not None and record.uid == uid:
            catalog.trash(self.store_url, namespace, name, uid=uid)

    def admits(self, namespace: str, drive: assignment.BoundDrive, labels: Mapping[str, str]) -> bool:
        """Whether the permissions that are stored with the data give this identity this grant."""
        record = self.read_record(namespace, drive.name)
        if record is None or record.uid != drive.uid:
            return False
        granted = permissions.grant(record.permissions, labels)
        return granted is not None and granted.covers(drive.grant)

    def recover(self, journals: pathlib.Path) -> None:
        """Publish what a worker left behind, and give its Drives up."""
        for journal in sorted(journals.glob("*")):
            try:
                opening.recover(
                    str(journal), cache_dir=str(self._layout.cache), cache_limit=self._settings.cache_limit
                )
            except errors.Fenced as error:
                self._layout.stranded.mkdir(mode=0o700, exist_ok=True)
                kept = journal.rename(self._layout.stranded / f"{journals.parent.name}-{journal.name[:200]}")
                logger.error("%s The journal is kept in %s", error, kept)
