"""Finding the Drives and snapshots that the operator has named, and checking its grants again. All block."""

from collections.abc import Sequence

from sandgate import change_orders, changes, permissions
from sandgate_agent.changes import jobs
from sandgate_agent.drive.format import head
from sandgate_agent.drive.history import snapshots
from sandgate_agent.fileapi import failures
from sandgate_agent.vfs import grants


def state_of(location: head.NamespaceLocation, side: change_orders.Side) -> head.DriveState:
    if side.is_snapshot:
        snapshot = snapshots.require(location, side.name)
        state, stored = snapshot.state, head.Metadata(uid=snapshot.uid)
    else:
        live = location.drive(side.name).read_live_drive()
        state, stored = head.DriveState(drive=side.name, born=live.born, commit=live.commit), live.metadata
    if stored.uid != side.uid:
        raise failures.not_found(f"the store has no data of this {side.name}; see its conditions")
    if side.basis:
        is_own = side.basis.name == side.name
        grants.require_basis(
            side.basis, stored if is_own else location.drive(side.basis.name).read_live_drive().metadata
        )
    return state


def limits(
    sides: Sequence[change_orders.Side], selection: changes.Selection, *others: permissions.Grant
) -> jobs.Limits:
    folder, shown_as = change_orders.region(
        [*(each.grant for each in sides), *others], (each.folder for each in sides)
    )
    return jobs.Limits(folder=folder, shown_as=shown_as, selection=selection)
