"""The shell script that turns a slot's waiting shell into a command."""

from sandgate import commands, names

_HOME = names.LAUNCHER_PATH.encode()
# The slot's shell has a write end of its input as descriptor 3. A process keeps that open until the agent
# writes to descriptor 4, so that an agent's restart does not look like the end of the input.
_HOLD_INPUT = b"( (read -r sandgate_word <&4) >/dev/null 2>&1 & )"
_NO_INPUT = b"exec </dev/null"


def quote(value: bytes) -> bytes:
    return b"'" + value.replace(b"'", b"'\\''") + b"'"


def render(start: commands.Start, *, cwd: bytes | None) -> bytes:
    arguments = [commands.to_bytes(each) for each in start.args]
    if start.shell:
        arguments = _shell_arguments(arguments[0])
    variables = (
        b"export %b=%b" % (name.encode(), quote(commands.to_bytes(value)))
        for name, value in start.env.items()
    )
    # The braces make the shell read all of it before it runs any.
    lines = [
        b"{",
        _HOLD_INPUT if start.input or start.input_open else _NO_INPUT,
        b"exec 3>&- 4>&-",
        b". %b/environment" % _HOME,
        *variables,
        b"sandgate_cwd=%b sandgate_shell=%b" % (quote(cwd or b""), b"yes" if start.shell else b""),
        b"set -- " + b" ".join(map(quote, arguments)),
        b". %b/execute" % _HOME,
        b"}\n",
    ]
    return b"\n".join(lines)


def _shell_arguments(script: bytes) -> list[bytes]:
    """Linux limits the size of one argument, so a long script is passed in pieces that the shell joins."""
    size = commands.MAX_STRING_BYTES
    if len(script) <= size:
        return [b"-c", b"--", script]
    pieces = [script[at : at + size] for at in range(0, len(script), size)]
    joined = b"".join(b"${%d}" % number for number in range(1, len(pieces) + 1))
    return [b"-c", b'eval "set --; %b"' % joined, b"sh", *pieces]
