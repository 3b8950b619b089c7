"""Where the agent keeps things on the node."""

import dataclasses
import pathlib

from sandgate import names

KEYS = pathlib.Path("/etc/sandgate")
CGROUPS = pathlib.Path("/host/cgroup")


@dataclasses.dataclass(frozen=True)
class PodLayout:
    """The paths in one pod's directory."""

    root: pathlib.Path

    @property
    def assignment(self) -> pathlib.Path:
        return self.root / "assignment.json"

    @property
    def checkpoint(self) -> pathlib.Path:
        """The metadata of the last checkpoint that was taken."""
        return self.root / "checkpoint.json"

    @property
    def mount(self) -> pathlib.Path:
        """The pod's FUSE connection, with one directory for each volume."""
        return self.root / "mount"

    @property
    def journals(self) -> pathlib.Path:
        """One state directory for each Drive."""
        return self.root / "journals"

    @property
    def unbound(self) -> pathlib.Path:
        """A private store, and its journals, behind the declared paths that have no Drive."""
        return self.root / "unbound"

    @property
    def private_store(self) -> pathlib.Path:
        return self.unbound / "store"

    @property
    def scratch(self) -> pathlib.Path:
        return self.root / "scratch"

    @property
    def commands(self) -> pathlib.Path:
        """A tmpfs with the state, input and output of supervised commands."""
        return self.root / "commands"

    def launcher(self, workspace: str) -> pathlib.Path:
        return self.root / "launchers" / workspace


@dataclasses.dataclass(frozen=True)
class Layout:
    """The paths in the node's state directory. They outlive upgrades, so none may be renamed."""

    root: pathlib.Path

    @property
    def store(self) -> pathlib.Path:
        return self.root / "store"

    @property
    def cache(self) -> pathlib.Path:
        return self.root / "cache"

    @property
    def programs(self) -> pathlib.Path:
        return self.root / "programs"

    @property
    def pods(self) -> pathlib.Path:
        return self.root / "pods"

    @property
    def audit(self) -> pathlib.Path:
        return self.root / "audit"

    @property
    def api_writers(self) -> pathlib.Path:
        """The journals of the Drives that the agent writes for the file API."""
        return self.root / "visits"

    @property
    def collection(self) -> pathlib.Path:
        """The progress of the collections that are part done."""
        return self.root / "collection"

    @property
    def trial(self) -> pathlib.Path:
        """Where a FUSE connection is mounted for a moment, to see what the kernel can do."""
        return self.root / "trial"

    @property
    def lock(self) -> pathlib.Path:
        """Held by the agent and its workers."""
        return self.root / "agent.lock"

    @property
    def keeper(self) -> pathlib.Path:
        return self.root / names.KEEPER_DIRECTORY / names.KEEPER_SOCKET

    def pod(self, uid: str) -> PodLayout:
        return PodLayout(self.pods / uid)

    def prepare(self) -> None:
        for directory in (self.store, self.cache, self.programs, self.pods, self.audit):
            directory.mkdir(mode=0o700, exist_ok=True)
