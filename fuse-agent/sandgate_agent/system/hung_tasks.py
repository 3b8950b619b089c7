"""How long a process may be left waiting in a FUSE call. Some node images panic over one that waits long."""

import pathlib

_SYSCTLS = pathlib.Path("/proc/sys/kernel")


def panic_seconds(sysctls: pathlib.Path = _SYSCTLS) -> int | None:
    """After how long the kernel panics, or None if it does not."""
    try:
        panics, seconds = (
            int((sysctls / f"hung_task_{each}").read_text()) for each in ("panic", "timeout_secs")
        )
    except (OSError, ValueError):
        return None
    return seconds if panics and seconds else None


def longest_wait(wanted: float, sysctls: pathlib.Path = _SYSCTLS) -> float:
    seconds = panic_seconds(sysctls)
    return wanted if seconds is None else min(wanted, seconds * 0.75)
