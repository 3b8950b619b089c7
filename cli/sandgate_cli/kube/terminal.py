"""The local terminal, lent to a remote command."""

import contextlib
import os
import signal
import sys
from collections.abc import Iterator


@contextlib.contextmanager
def raw(descriptor: int) -> Iterator[None]:
    """Every key goes to the other side, Ctrl-C included. The settings come back however it ends."""
    # Windows has neither, and the other commands work there.
    import termios
    import tty

    before = termios.tcgetattr(descriptor)
    handlers = {
        number: signal.signal(number, lambda number, _: sys.exit(128 + number))
        for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)
    }
    try:
        tty.setraw(descriptor, termios.TCSADRAIN)  # the default would drop what was typed ahead
        yield
    finally:
        with contextlib.suppress(termios.error):  # it may have hung up
            termios.tcsetattr(descriptor, termios.TCSADRAIN, before)
        for number, handler in handlers.items():
            signal.signal(number, handler)


@contextlib.contextmanager
def resizes() -> Iterator[int]:
    """A descriptor that turns readable when the window's size changes."""
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    handler = signal.signal(signal.SIGWINCH, lambda *_: None)
    before = signal.set_wakeup_fd(writing, warn_on_full_buffer=False)
    try:
        yield reading
    finally:
        signal.set_wakeup_fd(before)
        signal.signal(signal.SIGWINCH, handler)
        os.close(reading)
        os.close(writing)


def size() -> os.terminal_size:
    for descriptor in (1, 0, 2):
        with contextlib.suppress(OSError):
            if (found := os.get_terminal_size(descriptor)).columns:
                return found
    return os.terminal_size((80, 24))
