"""From a caller's arguments to the request that starts a command."""

from collections.abc import Iterable, Mapping, Sequence

import msgspec

from sandgate import commands, files
from sandgate.client._text import Text, to_bytes
from sandgate.client.errors import InvalidArgument

# A string is a script for a shell. A list is a program and its arguments.
Arguments = str | bytes | Sequence[Text]


def build(
    command: Arguments,
    *,
    cwd: Text | None = None,
    env: Mapping[str, Text] | None = None,
    timeout: float | None = None,
    detach: bool = False,
    label: str = "",
    mark: bool = False,
) -> commands.Start:
    if not isinstance(command, Iterable):
        raise InvalidArgument(f"the command is of type {type(command).__name__}; give a str or a list")
    if timeout is not None and not isinstance(timeout, int | float):
        raise InvalidArgument(f"timeout is {timeout!r}; give a number of seconds")
    words: Iterable[Text] = [command] if isinstance(command, str | bytes) else command
    start = commands.Start(
        args=tuple(_text(each, f"args[{index}]") for index, each in enumerate(words)),
        shell=isinstance(command, str | bytes),
        cwd=None if cwd is None else _text(cwd, "cwd"),
        env={str(name): _text(value, f"env.{name}") for name, value in (env or {}).items()},
        time_limit=timeout,
        detach=detach,
        label=label,
        mark=bool(mark) or msgspec.UNSET,
    )
    try:
        commands.check(start)
    except files.Failure as error:
        raise InvalidArgument(str(error).replace("timeLimit:", "timeout:", 1)) from None
    return start


def _text(value: Text, field: str) -> commands.Text:
    return commands.to_text(to_bytes(value, field))
