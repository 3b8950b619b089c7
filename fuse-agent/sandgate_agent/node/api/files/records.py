"""The file API's records in a Drive's own audit log."""

import pathlib
import stat
from collections.abc import Sequence

from sandgate import files
from sandgate_agent.audit import spool
from sandgate_agent.audit.record import line_format, recorder
from sandgate_agent.audit.record.spec import AuditSpec
from sandgate_agent.fileapi import paths, steps
from sandgate_agent.fileapi.http.query import Query


class Records:
    """Each is written before what it records takes effect, or is sent. Every method raises OSError."""

    def __init__(self, spools: pathlib.Path, reach: files.Reach, scope: paths.Path) -> None:
        self._spools, self._reach, self._scope = spools, reach, scope

    def of_call(self, method: str, operation: str, query: Query) -> None:
        target = query.required_path("to") if operation == "move" else None
        self._write(files.audited_as(method, operation), [query.path], f"{method} {operation}", target)

    def of_archive(self, transport: steps.Transport) -> steps.Transport:
        """The call names only a directory, so each file in a tar gets a record too."""
        return _Archive(transport, self)

    def of_members(self, operation: str, members: Sequence[paths.Path]) -> None:
        self._write(operation, members, "tar", None)

    def _write(
        self, operation: str, found: Sequence[paths.Path], call: str, target: paths.Path | None
    ) -> None:
        log, records = self._reach.log, []
        if log is None or not found:
            return
        for path in found:
            fields: dict[str, object] = {"drive": self._reach.name, "call": call}
            for field, each in (("path", path), ("target", target)):
                if each is not None:
                    line_format.put_name(fields, field, paths.joined((*self._scope, *each)))
            records.append(fields)
        spec = AuditSpec(
            file=str(spool.file_of(self._spools, log.source)), namespace=log.namespace, sandbox=""
        )
        recorder.append_each(spec, records, operation=operation, allowed=True, user=self._reach.user)


class _Archive:
    def __init__(self, transport: steps.Transport, records: Records) -> None:
        self._transport, self._records = transport, records

    async def run(self, batch: Sequence[steps.Step]) -> steps.Outcome:
        self._records.of_members(
            "write", [each.path for each in batch if isinstance(each, steps.Install | steps.Link)]
        )
        outcome = await self._transport.run(batch)
        for walk in (each for each in batch if isinstance(each, steps.Walk)):
            read = (each for each in outcome.items if not stat.S_ISDIR(each.inode.mode))
            self._records.of_members("read", [(*walk.path, *each.path.split(b"/")) for each in read])
        return outcome
