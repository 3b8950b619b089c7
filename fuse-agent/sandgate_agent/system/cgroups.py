"""A pod's cgroup, on v1 or v2: finding, freezing and killing its processes."""

import asyncio
import contextlib
import dataclasses
import errno
import os
import pathlib
import re
import signal
import time
from collections.abc import Iterator

from sandgate_agent.system import backoff

# nft names a cgroup by its path relative to this directory, wherever the hierarchy is really mounted.
NFT_ROOT = "/sys/fs/cgroup"

_POD_NAME = re.compile(r"pod([0-9a-f_-]{32,36})")
_MAX_DEPTH = 6
_SETTLE_SECONDS, _FREEZE_SECONDS = 0.25, 5


@dataclasses.dataclass(frozen=True)
class Cgroup:
    """A cgroup and all those below it. On v1, it is the one in the freezer's hierarchy."""

    path: pathlib.Path
    is_v1: bool

    def processes(self) -> Iterator[int]:
        for directory, _, _ in os.walk(self.path):
            yield from Cgroup(pathlib.Path(directory), self.is_v1).own_processes()

    def own_processes(self) -> list[int]:
        """Those that are not in a cgroup below it."""
        with _unless_removed():
            return list(map(int, (self.path / "cgroup.procs").read_bytes().split()))
        return []

    def exists(self) -> bool:
        return self.path.exists()

    def create_with(self, pid: int) -> None:
        """Make the cgroup, and move a process into it. The kernel may take tens of milliseconds for that."""
        self.path.mkdir()
        (self.path / "cgroup.procs").write_text(str(pid))

    def remove(self) -> bool:
        """Returns False if it stays, because it has processes."""
        try:
            with _unless_removed():
                self.path.rmdir()
        except OSError as error:
            if error.errno != errno.EBUSY:
                raise
            return False
        return True

    async def kill(self) -> None:
        """Kill its processes, and wait until all are gone."""
        delay = 0.0
        while self.own_processes():
            await asyncio.to_thread(self._send_kill)
            await asyncio.sleep(delay := backoff.next_delay(delay, first=0.001, longest=0.2))

    def _send_kill(self) -> None:
        with _unless_removed():
            if (kill_file := self.path / "cgroup.kill").exists():
                kill_file.write_text("1")
                return
            # Frozen, they cannot fork faster than they are killed.
            try:
                self._try_freeze()
                for pid in filter(None, self.own_processes()):
                    with contextlib.suppress(ProcessLookupError):
                        os.kill(pid, signal.SIGKILL)
            finally:
                self.thaw()

    def kill_singly_when_out_of_memory(self) -> None:
        """On v1 the kernel always does."""
        for directory, _, _ in () if self.is_v1 else os.walk(self.path):
            with _unless_removed():
                if (setting := pathlib.Path(directory, "memory.oom.group")).read_bytes().strip() != b"0":
                    setting.write_text("0")

    def child_with(self, pid: int) -> pathlib.Path | None:
        """The child cgroup, that is the container's, which has this process."""
        return next(
            (each for each in self.path.iterdir() if pid in Cgroup(each, self.is_v1).processes()), None
        )

    async def freeze(self, *, calls_may_wait: bool) -> None:
        """The caller must thaw it, also if this fails.

        The pod's worker must keep serving: a process in a FUSE request freezes only once it is answered. With
        `calls_may_wait` that is not waited for, since it runs no more of its own code either way.
        """
        began = time.monotonic()
        while not self._try_freeze():
            waited = time.monotonic() - began
            if calls_may_wait and waited > _SETTLE_SECONDS and await asyncio.to_thread(self._none_can_run):
                return
            if waited > _FREEZE_SECONDS:
                raise OSError(f"the pod's processes did not stop within {_FREEZE_SECONDS} s")
            await asyncio.sleep(0.005 if waited < _SETTLE_SECONDS else 0.05)

    def _none_can_run(self) -> bool:
        for pid in self.processes():
            for stat in pathlib.Path(f"/proc/{pid}/task").glob("*/stat"):
                with contextlib.suppress(FileNotFoundError, ProcessLookupError):
                    if stat.read_bytes().rpartition(b")")[2].split()[0] == b"R":
                        return False
        return True

    def thaw(self) -> None:
        with _unless_removed():
            self._freezer_file.write_text("THAWED" if self.is_v1 else "0")

    @property
    def _freezer_file(self) -> pathlib.Path:
        return self.path / ("freezer.state" if self.is_v1 else "cgroup.freeze")

    def _try_freeze(self) -> bool:
        """Ask for the freeze, and say whether it is complete."""
        self._freezer_file.write_text("FROZEN" if self.is_v1 else "1")
        if self.is_v1:
            return self._freezer_file.read_text().strip() == "FROZEN"
        return "frozen 1" in (self.path / "cgroup.events").read_text()


@contextlib.contextmanager
def _unless_removed() -> Iterator[None]:
    """A cgroup's file gives ENODEV if the cgroup was removed after the file was opened."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.ENODEV):
            raise


def v2_root(root: pathlib.Path) -> pathlib.Path | None:
    """A v1 host has the v2 hierarchy beside the others, or not at all."""
    return next((each for each in (root, root / "unified") if (each / "cgroup.controllers").exists()), None)


def v2_of_pod(root: pathlib.Path, uid: str) -> Cgroup | None:
    return of_pod(found, uid) if (found := v2_root(root)) else None


def of_pod(root: pathlib.Path, uid: str) -> Cgroup | None:
    return next((cgroup for found, cgroup in of_pods(root) if found == uid), None)


def of_pods(root: pathlib.Path) -> Iterator[tuple[str, Cgroup]]:
    """Each pod's UID and cgroup. They are searched for, because the kubelet's cgroup root and driver vary."""
    is_v1 = (root / "freezer" / "tasks").exists()
    level = [root / "freezer" if is_v1 else root]
    for _ in range(_MAX_DEPTH):
        below = []
        for directory in level:
            for name in next(os.walk(directory), ("", [], []))[1]:
                match = _POD_NAME.search(name)
                if match is None:
                    below.append(directory / name)
                else:
                    yield match[1].replace("_", "-"), Cgroup(directory / name, is_v1)
        level = below
