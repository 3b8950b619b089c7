"""The CPU time and memory of a cgroup, on v1 or v2."""

import contextlib
import pathlib
import time
from typing import NamedTuple

from sandgate_agent.system import cgroups


class Reading(NamedTuple):
    at: float
    cpu_seconds: float
    # Without inactive cached files.
    memory: int


def read(root: pathlib.Path, cgroup: cgroups.Cgroup) -> Reading | None:
    """None if it has gone, or the node does not count."""
    with contextlib.suppress(OSError, KeyError):
        if not cgroup.is_v1:
            path = cgroup.path
            used = int((path / "memory.current").read_text()) - _table(path / "memory.stat")["inactive_file"]
            return Reading(time.monotonic(), _table(path / "cpu.stat")["usage_usec"] / 1e6, max(0, used))
        below = cgroup.path.relative_to(root / "freezer")
        memory, cpu = root / "memory" / below, root / "cpuacct" / below / "cpuacct.usage"
        used = (
            int((memory / "memory.usage_in_bytes").read_text())
            - _table(memory / "memory.stat")["total_inactive_file"]
        )
        return Reading(time.monotonic(), int(cpu.read_text()) / 1e9, max(0, used))
    return None


def _table(file: pathlib.Path) -> dict[str, int]:
    return {key: int(value) for key, value in map(str.split, file.read_text().splitlines())}
