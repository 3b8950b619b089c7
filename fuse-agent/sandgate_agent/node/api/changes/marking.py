"""A pod's marks, as one person may use them."""

import asyncio
import time
from collections.abc import Iterable

import msgspec

from sandgate import assignment, changes, entry
from sandgate.files import Failure
from sandgate_agent.changes import jobs
from sandgate_agent.drive.format import head
from sandgate_agent.drive.history import marks
from sandgate_agent.node.pods.pod import Pod


class _Note(msgspec.Struct, frozen=True, kw_only=True):
    """It is stored with a mark, so it is a format. A mark may hold what was deleted before access widened."""

    user: str
    sharing: entry.Sharing
    # The Drives that only admins could reach.
    restricted: tuple[str, ...] = ()


class Marking:
    """The mounts of the workspaces that a person may enter, by Drive, and their marks."""

    def __init__(
        self, pod: Pod, terms: assignment.Terms, attempt: entry.Attempt, location: head.NamespaceLocation
    ) -> None:
        self.pod, self.attempt, self.location, self.claim = pod, attempt, location, terms.required_claim
        restricted = {each.name for each in terms.workspaces if each.restricted}
        bound = {each.drive.name: each for each in terms.mounts if each.drive}
        self._restricted = tuple(
            name for name, each in bound.items() if restricted.issuperset(each.workspaces)
        )
        self.mounts = {
            name: each for name, each in bound.items() if attempt.admin or name not in self._restricted
        }
        if not self.mounts:
            remedy = f"to keep its other files, use `sandgate snapshot {self.claim.sandbox}`"
            raise Failure(
                409, "NoDrives", f"Sandbox {self.claim.sandbox} has no Drive that you can reach; {remedy}"
            )

    async def flush(self) -> None:
        for drive in self.mounts:
            await self.pod.flush(drive)

    async def take(self, request: str, *, name: str | None = None, undoes: int | None = None) -> marks.Mark:
        note = _Note(user=self.attempt.person.name, sharing=self.claim.sharing, restricted=self._restricted)
        wanted = marks.Mark(
            name=name,
            time_ns=time.time_ns(),
            request=request,
            undoes=undoes,
            note=msgspec.json.decode(msgspec.json.encode(note)),
        )
        await self.flush()
        return await asyncio.to_thread(
            marks.take, self.location, self.claim.sandbox_uid, list(self.mounts), wanted
        )

    def usable(self) -> list[marks.Mark]:
        """Blocks. Oldest first, each with only the states that this person may use. All starts are in one."""
        stored = marks.read(self.location, self.claim.sandbox_uid)
        starts = [each for each in stored.starts if each.states[0].drive in self.mounts]
        states = tuple(each.states[0] for each in starts)
        first = marks.Mark(time_ns=min((each.time_ns for each in starts), default=0), states=states)
        return [each for each in (first, *map(self._narrowed, stored.marks)) if each.states]

    def find(self, usable: list[marks.Mark], wanted: str | None) -> marks.Mark:
        """By its ID or its name. With neither, the latest that someone took."""
        name = self.claim.sandbox
        for each in reversed(usable):
            if wanted in (identifier(each), each.name) if wanted is not None else each.number:
                return each
        why = f"has no mark {str(wanted)[:80]!r} that you may use; see `sandgate marks {name}`"
        if wanted is None:
            why = f"has no mark yet; to undo all that it has done, run `sandgate undo {name} {changes.START}`"
        elif wanted == changes.START:
            why = (
                "was started by a release that did not note its start; "
                f"take a mark with `sandgate mark {name}`"
            )
        raise Failure(404, "MarkNotFound", f"Sandbox {name} {why}")

    def present(self, states: Iterable[head.DriveState]) -> list[tuple[head.DriveState, head.Commit]]:
        """Blocks. Each state with its Drive's published commit."""
        found = [(each, self.location.drive(each.drive).read_state()) for each in states]
        for then, now in found:
            if then.born != now.born:
                raise Failure(
                    409,
                    "Conflict",
                    f"Drive {then.drive} was deleted and made again since then; use a later mark",
                )
        return [(then, now.commit) for then, now in found]

    def limits(self, drive: str, selection: changes.Selection) -> jobs.Limits:
        mount = self.mounts[drive]
        assert mount.drive is not None
        return jobs.Limits(
            folder=mount.drive.grant.path,
            shown_as=mount.path,
            mount=mount.path,
            selection=selection,
            layers=mount.layers,
        )

    def shown(self, mark: marks.Mark) -> changes.Mark:
        return changes.Mark(
            id=identifier(mark),
            name=mark.name,
            time=mark.time_ns / 1e9,
            user=msgspec.convert(mark.note, _Note).user if mark.note else None,
            mounts=tuple(self.mounts[each.drive].path for each in mark.states),
            undoes=None if mark.undoes is None else str(mark.undoes or changes.START),
        )

    def _narrowed(self, mark: marks.Mark) -> marks.Mark:
        note, attempt = msgspec.convert(mark.note, _Note), self.attempt
        allowed = (
            self.mounts.keys() - (() if attempt.admin else note.restricted)
            if note.sharing.admits(attempt.person)
            else set()
        )
        return msgspec.structs.replace(
            mark, states=tuple(each for each in mark.states if each.drive in allowed)
        )


def identifier(mark: marks.Mark) -> str:
    return str(mark.number or changes.START)
