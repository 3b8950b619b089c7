"""Whether someone may copy or replace a root file system: they need the right to enter it."""

from collections.abc import Iterable, Iterator

from sandgate import checkpoints, claims, entry, forks, stamps
from sandgate.models.base import Json
from sandgate_operator.authorization import protected_labels
from sandgate_operator.kube import api


def guards_of_copy(copy: stamps.Copy, sandbox: object) -> Iterator[checkpoints.Guard]:
    """The entry rules that protect a snapshot. `sandbox` is the one that now has its source's name.

    While the source exists its present rules apply too, so narrowing its access covers its old snapshots.
    """
    yield copy.guard
    if isinstance(sandbox, claims.Stamped) and sandbox.sandbox.metadata.uid == copy.sandbox_uid:
        yield forks.guard_of(sandbox)


async def refusal(
    client: api.Api, namespace: str, user: Json, guards: Iterable[checkpoints.Guard]
) -> str | None:
    """Why the user fails one of the guards, or None. `user` is as in a SubjectAccessReview."""
    person = entry.Person(user["user"], tuple(user.get("groups", ())))
    for guard in guards:
        admin = any(guard.restricted.values()) and await client.allows(
            user, "administer", "sandboxes", namespace
        )
        if why := guard.refusal(person, admin=admin):
            return why
        if guard.sharing.mode == "Shared" and guard.labels:
            stored_policy = await protected_labels.read(client, namespace)
            try:
                for label in await protected_labels.unusable(
                    client, namespace, user, guard.labels, stored_policy=stored_policy
                ):
                    return f"it is Shared, and {entry.needs(label)}"
            except protected_labels.InvalidPolicy as error:
                return str(error)
    return None
