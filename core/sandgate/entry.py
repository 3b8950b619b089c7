"""Who may enter a sandbox. The webhook checks the spec, and the agent checks the terms that it enforces."""

from collections.abc import Collection, Mapping
from typing import Literal

import msgspec

Mode = Literal["Shared", "Collaborated", "Private"]

# With no workspace named, the right to enter any one is enough. Each command then has its own audience.
_NEED_ONE_WORKSPACE = "portforward", "proxy", "run", "logs", "kill", "diff", "mark", "undo"

SHARED_NAME_REMEDY = "have the cluster's administrator give each person a user name of their own"


class Person(msgspec.Struct, frozen=True):
    name: str
    groups: tuple[str, ...] = ()


class Sharing(msgspec.Struct, frozen=True, kw_only=True):
    """A Sandbox's sharing mode, with its owner and those invited."""

    owner: str
    mode: Mode = "Shared"
    users: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()
    # Changes each time that the owner confirms.
    confirmed: str = ""

    def admits(self, person: Person) -> bool:
        invited = person.name in self.users or not set(person.groups).isdisjoint(self.groups)
        return self.mode == "Shared" or person.name == self.owner or (self.mode == "Collaborated" and invited)

    def within(self, other: "Sharing") -> bool:
        """Whether `other` admits everyone whom this admits."""
        users, groups = (self.users, self.groups) if self.mode == "Collaborated" else ((), ())
        people = [*map(Person, (self.owner, *users)), *(Person("", (group,)) for group in groups)]
        return other.mode == "Shared" or (self.mode != "Shared" and all(map(other.admits, people)))


class Attempt(msgspec.Struct, frozen=True, kw_only=True):
    """One person's attempt to enter a pod."""

    person: Person
    admin: bool
    # The pod's subresource, or what is done with a supervised command.
    operation: str
    # The container, where the operation names one.
    workspace: str | None = None


def refusal(attempt: Attempt, sharing: Sharing, restricted: Mapping[str, bool]) -> str | None:
    """Why the attempt is refused and whom to ask, or None. `restricted` must list every workspace."""
    if not sharing.admits(attempt.person):
        who = "its owner" if sharing.mode == "Private" else "its owner and those invited"
        return f"it is {sharing.mode}, so only {who} may enter; ask {sharing.owner} to invite you"
    closed = [] if attempt.admin else [name for name, is_restricted in restricted.items() if is_restricted]
    if attempt.workspace in restricted:
        closed = [name for name in closed if name == attempt.workspace]
    elif attempt.operation in _NEED_ONE_WORKSPACE and len(closed) < len(restricted):
        closed = []
    # Any other operation is a debug container or a copy, which reaches every workspace.
    if closed:
        return f"workspace {closed[0]} is in Restriction Mode, so only admins may enter; ask an admin"
    return None


def refusal_message(attempt: Attempt, sandbox: str, why: str) -> str:
    return f"{attempt.person.name} may not enter Sandbox {sandbox}: {why}"


def outsiders(visitors: Collection[Person], sharing: Sharing) -> frozenset[Person]:
    """Those who have been inside and may not be now. They may have left something running."""
    return frozenset(person for person in visitors if not sharing.admits(person))


def remembered(visitors: Collection[Person], *, before: Sharing, after: Sharing) -> frozenset[Person]:
    """The visitors to keep after a change of sharing.

    The owner's confirmation clears those who were already shut out, but not those whom this change shuts out.
    """
    return frozenset(visitors) - (
        outsiders(visitors, before) if before.confirmed != after.confirmed else set()
    )


def why_withheld(outsiders: Collection[str]) -> str:
    return f"{', '.join(sorted(set(outsiders))[:5])} has been inside, and may have left something behind"


def needs(label: str) -> str:
    return f"the label {label} is protected; ask an admin for the verb `use` on it"


def is_shared_name(user: str) -> bool:
    """On EKS, this is the session name of everyone who assumes a role through the usual token helper."""
    return user.endswith("EKSGetTokenAuth")
