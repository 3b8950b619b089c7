"""What is known of a checkpoint, and who may get at what it holds.

The store holds a checkpoint's files, and the cluster holds this metadata. Only the parts that the metadata
lists are restored, so removing a part from it is enough to withhold that part.
"""

from collections.abc import Mapping
from typing import Literal

import msgspec
from msgspec.structs import replace

from sandgate import entry


class Home(msgspec.Struct, frozen=True):
    """The home directory of a workspace's user, and that user's ids."""

    path: str
    uid: int
    gid: int


class Part(msgspec.Struct, frozen=True, kw_only=True, rename="camel"):
    """One workspace's root file system."""

    # The workspace was in Restriction Mode, so only admins could enter it.
    restricted: bool
    set_up: bool
    # The declared paths that were mounted in it.
    paths: tuple[str, ...] = ()
    # By digest, so that a tag which has moved changes nothing. The operator fills it in.
    image: str | None = None
    # The name under which that image was asked for. Earlier releases kept neither this nor the home.
    tag: str | None = None
    home: Home | None = None
    # It is to go on another image, so only the home directory is restored.
    home_only: bool = False


class Checkpoint(msgspec.Struct, frozen=True, kw_only=True, rename="camel"):
    # It starts with the UID of the pod that it was taken of.
    id: str
    taken: float
    bytes: int
    uploaded_bytes: int
    workspaces: dict[str, Part]
    # The declared paths that had no Drive.
    paths: tuple[str, ...]
    # Who could see this state, and who may have left something in it.
    sharing: entry.Sharing
    visitors: tuple[entry.Person, ...] = ()
    # Nothing ran in the pod afterwards.
    final: bool = False
    node: str | None = None
    architecture: str | None = None
    # Versioned by itself, because an agent also keeps this metadata in a file on the node. It is 2 only
    # with `home_only`, so that an earlier agent refuses what it would restore whole.
    version: Literal[1, 2] = 1

    def is_of(self, pod_uid: str) -> bool:
        return self.id.startswith(pod_uid)

    @property
    def images(self) -> dict[str, str]:
        return {name: part.image for name, part in self.workspaces.items() if part.image}


class Guard(msgspec.Struct, frozen=True, kw_only=True):
    """The checks that a person must pass to copy or restore a root file system."""

    sharing: entry.Sharing
    restricted: dict[str, bool]
    # In Shared mode, the person needs the verb `use` on each of these labels that is protected.
    labels: dict[str, str]

    def refusal(self, person: entry.Person, *, admin: bool) -> str | None:
        attempt = entry.Attempt(person=person, admin=admin, operation="copy")
        return entry.refusal(attempt, self.sharing, self.restricted)


def is_outgrown(checkpoint: Checkpoint, sharing: entry.Sharing, restricted: Mapping[str, bool]) -> bool:
    """Whether access has widened since the checkpoint, which may hold files that newcomers must not see."""
    return not sharing.within(checkpoint.sharing) or bool(_opened(checkpoint, restricted))


def without_opened(checkpoint: Checkpoint, restricted: Mapping[str, bool]) -> Checkpoint:
    """The checkpoint without the files of workspaces that have left Restriction Mode since it was taken."""
    opened = _opened(checkpoint, restricted)
    seen = {path for name in opened for path in checkpoint.workspaces[name].paths}
    return replace(
        checkpoint,
        workspaces={name: part for name, part in checkpoint.workspaces.items() if name not in opened},
        paths=tuple(path for path in checkpoint.paths if path not in seen),
    )


def as_present(checkpoint: Checkpoint, sharing: entry.Sharing, restricted: Mapping[str, bool]) -> Checkpoint:
    """Give a checkpoint the Sandbox's present access. Use it only if nothing has run since it was taken."""
    parts = {
        name: replace(part, restricted=part.restricted and restricted[name])
        for name, part in checkpoint.workspaces.items()
        if name in restricted
    }
    return replace(checkpoint, sharing=sharing, workspaces=parts)


def _opened(checkpoint: Checkpoint, restricted: Mapping[str, bool]) -> set[str]:
    return {
        name for name, part in checkpoint.workspaces.items() if part.restricted and not restricted.get(name)
    }
