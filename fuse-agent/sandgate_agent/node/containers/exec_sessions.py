"""Ending what reaches out of a pod: exec connections, and the relay to the container's log."""

import contextlib
import os
import pathlib
import signal
from collections.abc import Callable, Collection, Iterator

_RELAY = b"cat\0-u\0-\0"
_ROUNDS = 20


def end_connections(processes: Callable[[], list[int]], *, launchers: Collection[int]) -> None:
    """Kill every process that an exec started, or that holds an end of its streams.

    A connection stays open while any process has its pipe or terminal, so the first is not enough.
    """
    for _ in range(_ROUNDS):
        parents = {pid: parent for pid in processes() if (parent := _parent(pid)) is not None}
        # The runtime's processes hold the far ends. The launchers' own streams are the container logs.
        streams = {
            stream for runtime in set(parents.values()) - parents.keys() for stream in _far_ends(runtime)
        }
        streams -= {target for pid in launchers for number, target in _descriptors(pid) if number <= 2}
        doomed = [
            pid
            for pid, parent in parents.items()
            if pid not in launchers
            and (
                (parent not in parents and not _is_first(pid))
                or any(target in streams for _, target in _descriptors(pid))
            )
        ]
        if not doomed:
            return
        _kill(doomed)


def restart_relays(processes: Callable[[], list[int]]) -> None:
    """A relay chooses between the log and nowhere when it starts."""
    _kill([pid for pid in processes() if _read(pid, "cmdline") == _RELAY])


def _kill(pids: list[int]) -> None:
    for pid in pids:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)


def _far_ends(runtime: int) -> Iterator[str]:
    for number, target in _descriptors(runtime):
        if target.startswith("pipe:"):
            yield target
        elif target.endswith("ptmx"):
            for index in _read(runtime, f"fdinfo/{number}").partition(b"tty-index:")[2].split()[:1]:
                yield f"/dev/pts/{index.decode()}"


def _descriptors(pid: int) -> Iterator[tuple[int, str]]:
    with contextlib.suppress(OSError):
        for name in os.listdir(f"/proc/{pid}/fd"):
            with contextlib.suppress(OSError):
                yield int(name), os.readlink(f"/proc/{pid}/fd/{name}")


def _parent(pid: int) -> int | None:
    fields = _read(pid, "stat").rpartition(b")")[2].split()
    return int(fields[1]) if fields and fields[0] != b"Z" else None


def _is_first(pid: int) -> bool:
    """The first process of a container, such as the one that holds the pod's namespaces."""
    return _read(pid, "status").partition(b"\nNSpid:")[2].partition(b"\n")[0].split()[-1:] == [b"1"]


def _read(pid: int, file: str) -> bytes:
    try:
        return pathlib.Path(f"/proc/{pid}/{file}").read_bytes()
    except OSError:
        return b""
