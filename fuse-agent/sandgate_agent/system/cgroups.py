"""A pod's cgroup, on v1 or v2: finding its processes, and freezing them."""

import asyncio
import contextlib
import dataclasses
import os
import pathlib
import re
from collections.abc import AsyncIterator, Iterator

_POD = re.compile(r"pod([0-9a-f_-]{32,36})")
_DEEPEST = 6
_FREEZE_SECONDS = 5


@dataclasses.dataclass(frozen=True)
class Cgroup:
    path: pathlib.Path
    legacy: bool

    def processes(self) -> Iterator[int]:
        for directory, _, _ in os.walk(self.path):
            with contextlib.suppress(FileNotFoundError):
                yield from map(int, pathlib.Path(directory, "cgroup.procs").read_text().split())

    def holding(self, pid: int) -> pathlib.Path | None:
        """The container's cgroup that has this process."""
        return next(
            (each for each in self.path.iterdir() if pid in Cgroup(each, self.legacy).processes()), None
        )

    @contextlib.asynccontextmanager
    async def frozen(self) -> AsyncIterator[None]:
        """A process in the middle of a request stops only once it is answered, so keep serving."""
        try:
            try:
                async with asyncio.timeout(_FREEZE_SECONDS):
                    while not self._freeze():
                        await asyncio.sleep(0.005)
            except TimeoutError:
                raise OSError(f"the pod's processes did not stop within {_FREEZE_SECONDS} s") from None
            yield
        finally:
            self.thaw()

    def thaw(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            self._switch.write_text("THAWED" if self.legacy else "0")

    @property
    def _switch(self) -> pathlib.Path:
        return self.path / ("freezer.state" if self.legacy else "cgroup.freeze")

    def _freeze(self) -> bool:
        self._switch.write_text("FROZEN" if self.legacy else "1")
        if self.legacy:
            return self._switch.read_text().strip() == "FROZEN"
        return "frozen 1" in (self.path / "cgroup.events").read_text()


def unified(root: pathlib.Path, uid: str) -> Cgroup | None:
    """The pod's v2 cgroup, which on a v1 host is in a hierarchy beside the others, if anywhere."""
    found = (each for each in (root, root / "unified") if (each / "cgroup.controllers").exists())
    return next((of_pod(each, uid) for each in found), None)


def of_pod(root: pathlib.Path, uid: str) -> Cgroup | None:
    """The kubelet's cgroup root and driver vary, so search for the pod's UID."""
    legacy = (root / "freezer" / "tasks").exists()
    level = [root / "freezer" if legacy else root]
    for _ in range(_DEEPEST):
        below = []
        for directory in level:
            for name in next(os.walk(directory), ("", [], []))[1]:
                match = _POD.search(name)
                if match is None:
                    below.append(directory / name)
                elif match[1].replace("_", "-") == uid:
                    return Cgroup(directory / name, legacy)
        level = below
    return None
