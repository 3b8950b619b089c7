"""This process's standard streams, joined to a command's as bytes."""

import contextlib
import os
import select
import signal
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING

import typer

from sandgate import Error
from sandgate_cli.output import text

if TYPE_CHECKING:
    from sandgate import Output

READER_GONE = 141
_DESCRIPTORS = {"stdout": 1, "stderr": 2}
_PIECE = 1 << 18


def read_input() -> Iterator[bytes]:
    """Not `sys.stdin`, whose lock a thread that is still waiting would hold when the process exits."""
    while True:
        try:
            if not (data := os.read(0, _PIECE)):
                return
        except BlockingIOError:  # whoever shares the descriptor may have made it non-blocking
            select.select([0], [], [])
        except OSError as error:
            raise Error(f"cannot pass on the command's input: {error.strerror}") from error
        else:
            yield data


def write_output(piece: "Output") -> None:
    if piece.cut:
        why = "you could not enter when they were written" if piece.withheld else "they are no longer kept"
        text.warn(f"{piece.cut:,} bytes of {piece.stream} are missing here: {why}")
    descriptor, data = _DESCRIPTORS[piece.stream], piece.data
    while data:
        try:
            data = data[os.write(descriptor, data) :]
        except BlockingIOError:
            select.select([], [descriptor], [])
        except BrokenPipeError as error:
            raise typer.Exit(READER_GONE) from error
        except OSError as error:
            raise Error(f"cannot pass on the command's output: {error.strerror}") from error


@contextlib.contextmanager
def exiting_on(*names: str) -> Iterator[None]:
    """These signals unwind the stack as Ctrl-C does, unless they are ignored, as under nohup."""
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    handlers = {
        number: signal.signal(number, lambda number, _: sys.exit(128 + number))
        for number in numbers
        if signal.getsignal(number) != signal.SIG_IGN
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
