"""Cutting what reaches out of a pod: exec connections, and the relay to the container's log."""

import contextlib
import os
import pathlib
import signal
from collections.abc import Callable, Collection, Iterator

# A launcher from before supervised commands has the first.
_RELAY_COMMANDS = b"cat\0-u\0-\0", b"tee\0/var/lib/sandgate/output\0"


def end_connections(processes: Callable[[], list[int]], *, launchers: Collection[int]) -> None:
    """Kill every process that an exec started, or that holds an end of an exec's streams.

    A connection stays open while any process has its pipe or terminal, so killing only its first process is
    not enough. The pod must be frozen, or a process could fork and exit faster than it is found.
    """
    parents = _parents(processes())
    # The runtime's processes hold the other ends of the streams. The launchers' own streams are left out,
    # since they are the containers' logs.
    streams = {
        stream
        for runtime in set(parents.values()) - parents.keys()
        for stream in _streams_of_runtime(runtime)
    }
    streams -= {target for pid in launchers for number, target in _descriptors(pid) if number <= 2}
    _kill(
        [
            pid
            for pid, parent in parents.items()
            if pid not in launchers
            and (
                (parent not in parents and not _is_init(pid))
                or any(target in streams for thread in _threads(pid) for _, target in _descriptors(thread))
            )
        ]
    )


def any_open(processes: list[int]) -> bool:
    """Whether an exec's first process still runs."""
    parents = _parents(processes)
    return any(parent not in parents and not _is_init(pid) for pid, parent in parents.items())


def _parents(processes: list[int]) -> dict[int, int]:
    # CRI-O keeps a process of its own in the pod's cgroup. It is in the node's PID namespace, as we are.
    inside = (pid for pid in processes if len(_namespace_pids(pid)) > len(_namespace_pids(os.getpid())))
    return {pid: parent for pid in inside if (parent := _parent_of(pid)) is not None}


def restart_relays(processes: Callable[[], list[int]]) -> None:
    """Kill each launcher's relay. When it restarts, it checks again whether output may reach the log."""
    _kill([pid for pid in processes() if _read_proc(pid, "cmdline") in _RELAY_COMMANDS])


def _kill(pids: list[int]) -> None:
    for pid in pids:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)


def _streams_of_runtime(runtime: int) -> Iterator[str]:
    """The pipes and terminals whose other end this process of the runtime holds."""
    for number, target in _descriptors(runtime):
        if target.startswith("pipe:"):
            yield target
        elif target.endswith("ptmx"):
            for index in _read_proc(runtime, f"fdinfo/{number}").partition(b"tty-index:")[2].split()[:1]:
                yield f"/dev/pts/{index.decode()}"


def _descriptors(pid: int) -> Iterator[tuple[int, str]]:
    with contextlib.suppress(OSError):
        for name in os.listdir(f"/proc/{pid}/fd"):
            with contextlib.suppress(OSError):
                yield int(name), os.readlink(f"/proc/{pid}/fd/{name}")


def _threads(pid: int) -> list[int]:
    """A thread can have descriptors of its own, and can outlive the process's first."""
    with contextlib.suppress(OSError):
        return list(map(int, os.listdir(f"/proc/{pid}/task")))
    return []


def _parent_of(pid: int) -> int | None:
    fields = _read_proc(pid, "stat").rpartition(b")")[2].split()
    return int(fields[1]) if fields and (fields[0] != b"Z" or len(_threads(pid)) > 1) else None


def _is_init(pid: int) -> bool:
    """Whether this is the first process of a container, such as the one that holds the pod's namespaces."""
    return _namespace_pids(pid)[-1:] == [b"1"]


def _namespace_pids(pid: int) -> list[bytes]:
    return _read_proc(pid, "status").partition(b"\nNSpid:")[2].partition(b"\n")[0].split()


def _read_proc(pid: int, file: str) -> bytes:
    try:
        return pathlib.Path(f"/proc/{pid}/{file}").read_bytes()
    except OSError:
        return b""
