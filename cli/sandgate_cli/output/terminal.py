"""The local terminal, lent to a remote command."""

import contextlib
import os
import queue
import signal
from collections.abc import Iterator

from sandgate_cli.output import streams


@contextlib.contextmanager
def raw(descriptor: int) -> Iterator[None]:
    """Every key goes to the other side, Ctrl-C included. The settings come back however it ends."""
    # Windows has neither, and the other commands work there.
    import termios
    import tty

    before = termios.tcgetattr(descriptor)
    with streams.exiting_on("SIGTERM", "SIGHUP", "SIGQUIT"):
        try:
            tty.setraw(descriptor, termios.TCSADRAIN)  # the default would drop what was typed ahead
            yield
        finally:
            with contextlib.suppress(termios.error):  # it may have hung up
                termios.tcsetattr(descriptor, termios.TCSADRAIN, before)


@contextlib.contextmanager
def sizes() -> Iterator[Iterator[tuple[int, int]]]:
    """The window's size, now and after each change."""
    changes: queue.SimpleQueue[bool] = queue.SimpleQueue()
    handler = signal.signal(signal.SIGWINCH, lambda *_: changes.put(True))
    changes.put(True)
    try:
        yield (size() for _ in iter(changes.get, False))
    finally:
        signal.signal(signal.SIGWINCH, handler)
        changes.put(False)


def size() -> os.terminal_size:
    for descriptor in (1, 0, 2):
        with contextlib.suppress(OSError):
            if (found := os.get_terminal_size(descriptor)).columns:
                return found
    return os.terminal_size((80, 24))
