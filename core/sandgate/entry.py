"""Who may enter a sandbox. The webhook asks by the spec, and the agent by what it has put in force."""

from collections.abc import Collection, Mapping
from typing import Literal

import msgspec

Mode = Literal["Shared", "Collaborated", "Private"]


class Person(msgspec.Struct, frozen=True):
    name: str
    groups: tuple[str, ...] = ()


class Sharing(msgspec.Struct, frozen=True, kw_only=True):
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
        """Whether the other admits everyone whom this one does."""
        users, groups = (self.users, self.groups) if self.mode == "Collaborated" else ((), ())
        people = [*map(Person, (self.owner, *users)), *(Person("", (group,)) for group in groups)]
        return other.mode == "Shared" or (self.mode != "Shared" and all(map(other.admits, people)))


class Attempt(msgspec.Struct, frozen=True, kw_only=True):
    person: Person
    admin: bool
    # The pod's subresource.
    operation: str
    # The container, for exec and attach.
    workspace: str | None = None


def refusal(attempt: Attempt, sharing: Sharing, restricted: Mapping[str, bool]) -> str | None:
    """Why not, and whom to ask. `restricted` has every workspace."""
    if not sharing.admits(attempt.person):
        who = "its owner" if sharing.mode == "Private" else "its owner and those invited"
        return f"it is {sharing.mode}, so only {who} may enter; ask {sharing.owner} to invite you"
    closed = [] if attempt.admin else [name for name, is_restricted in restricted.items() if is_restricted]
    if attempt.workspace in restricted:
        closed = [name for name in closed if name == attempt.workspace]
    elif attempt.operation in ("portforward", "proxy") and len(closed) < len(restricted):
        closed = []
    # What is left is a debug container or a checkpoint, which reaches every workspace.
    if closed:
        return f"workspace {closed[0]} is in Restriction Mode, so only admins may enter; ask an admin"
    return None


def outsiders(visitors: Collection[Person], sharing: Sharing) -> frozenset[Person]:
    """Those who have been inside and may not be now. They may have left something running."""
    return frozenset(person for person in visitors if not sharing.admits(person))


def remembered(visitors: Collection[Person], *, before: Sharing, after: Sharing) -> frozenset[Person]:
    """A confirmation covers those who were shut out by then, and not those whom the same change shuts out."""
    return frozenset(visitors) - (
        outsiders(visitors, before) if before.confirmed != after.confirmed else set()
    )


def why_withheld(outsiders: Collection[str]) -> str:
    return f"{', '.join(sorted(set(outsiders))[:5])} has been inside, and may have left something behind"


def needs(label: str) -> str:
    return f"the label {label} is protected; ask an admin for the verb `use` on it"
