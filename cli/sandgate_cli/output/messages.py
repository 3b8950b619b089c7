"""The client's errors and warnings, in the command's words."""

import contextlib
import logging
from collections.abc import Callable, Iterator

import typer

from sandgate.client._log import logger
from sandgate_cli.output import text

# The client's remedies name its arguments.
_OPTIONS = {
    "`kubeconfig=`": "--kubeconfig",
    "`context=`": "--context",
    "`as_user=`": "--as",
    "`retry_timeout=`": "--timeout",
    "`workspace=`": "--workspace",
    "`local_port=`": "--local-port",
    "`acls=`": "--acls",
    "`add=True`": "--add",
    "`since=`": "--since",
    "`only=`": "--only",
    "`exclude=`": "--exclude",
    "`prefer=`": "--prefer",
    "`draft=`": "--draft",
    "`tail=`": "--tail",
    "`overwrite=True`": "--force",
    "`recursive=True`": "-r",
    "`with_labels(...)`": "--label KEY=VALUE",
}


def fail(message: str) -> None:
    typer.echo(f"sandgate: {text.plain_lines(worded(message))}", err=True)


def warnings() -> contextlib.AbstractContextManager[None]:
    return _listening(logging.WARNING, text.warn)


def waits(update: Callable[[str], None]) -> contextlib.AbstractContextManager[None]:
    """Passes on what the client is waiting for."""
    return _listening(logging.INFO, update)


def worded(message: str) -> str:
    for argument, option in _OPTIONS.items():
        message = message.replace(argument, option)
    return message


@contextlib.contextmanager
def _listening(level: int, say: Callable[[str], None]) -> Iterator[None]:
    class Handler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.levelno == level:
                say(worded(record.getMessage()))

    before = logger.level, logger.propagate
    logger.setLevel(logging.INFO)
    logger.propagate = False
    logger.addHandler(handler := Handler())
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(before[0])
        logger.propagate = before[1]
