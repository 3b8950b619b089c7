"""`sandgate mount`: a Drive on this machine with no cluster, served by the node agent's own code."""

import contextlib
import enum
import hashlib
import importlib.util
import logging
import os
import pathlib
import socket
import urllib.parse
from typing import Annotated, NoReturn

import typer

from sandgate.rules import types
from sandgate_cli.commands.sandbox.fields import AuditLevel
from sandgate_cli.readers import aclfile, yamlfile

RULES_MOUNT_PATH = "/workspace"
CACHE_LIMIT = 10 << 30
JOURNAL_LIMIT = 2 << 30


class Durability(enum.Enum):
    NODE = "Node"
    STORE = "Store"


class Transport(enum.Enum):
    NATIVE = "native"
    PYFUSE3 = "pyfuse3"


class _Console:
    """Reads the --acls file and prints for the mount."""

    def __init__(self, acls: pathlib.Path | None) -> None:
        self._acls = acls

    def layers(self) -> tuple[types.Layer, ...]:
        if self._acls is None:
            return ()
        rules, warnings = aclfile.read(self._acls, mount_path=RULES_MOUNT_PATH)
        for warning in warnings:
            self.warn(warning)
        return (types.Layer("sandbox", rules),)

    # Errors are ignored, because the mount must outlive whoever was reading its output.
    def announce(self, word: str) -> None:
        with contextlib.suppress(OSError):
            os.write(1, f"{word}\n".encode())

    def warn(self, message: str) -> None:
        with contextlib.suppress(OSError):
            os.write(2, f"{message}\n".encode(errors="backslashreplace"))


def command(
    store_url: Annotated[str, typer.Argument(metavar="STORE_URL", help="Such as file:///srv/drives.")],
    drive: Annotated[str, typer.Argument(metavar="NAMESPACE/DRIVE", help="Created if it is new.")],
    directory: Annotated[str, typer.Argument(metavar="DIR", help="Where to mount it. Created if missing.")],
    state: Annotated[
        str | None,
        typer.Option(metavar="DIR", help="Journal and cache. The same one resumes after a crash."),
    ] = None,
    acls: Annotated[
        str | None,
        typer.Option(
            metavar="FILE", help="A YAML list of rules, written as if the mount were at /workspace."
        ),
    ] = None,
    audit: Annotated[str | None, typer.Option(metavar="FILE", help="Append audit records here.")] = None,
    audit_level: Annotated[AuditLevel, typer.Option(help="What --audit records.")] = AuditLevel.WRITES,
    path: Annotated[
        str, typer.Option(metavar="SUBDIR", help="Mount only this directory of the Drive.")
    ] = "/",
    read_only: Annotated[bool, typer.Option("--read-only", help="Follow the writer's commits.")] = False,
    durability: Annotated[Durability, typer.Option(help="How far fsync takes a write.")] = Durability.NODE,
    take_over: Annotated[
        bool, typer.Option("--take-over", help="Replace the Drive's writer, which can then publish no more.")
    ] = False,
    transport: Annotated[
        Transport, typer.Option(help="Speak to the kernel directly, or through libfuse.")
    ] = Transport.NATIVE,
    write_cache: Annotated[
        bool, typer.Option("--write-cache", help="Let the kernel gather small writes, for half a second.")
    ] = False,
) -> None:
    """Mount a Drive with no cluster.

    Stays in the foreground and prints "mounted". SIGHUP rereads --acls and prints "applied".
    SIGTERM publishes, unmounts and exits.
    """
    namespace, _, name = drive.partition("/")
    if not namespace or not name or "/" in name:
        _fail(f"{drive!r} is not NAMESPACE/DRIVE; write it like default/project")
    if read_only and take_over:
        _fail("--take-over makes this mount the writer, so it cannot go with --read-only; drop one")
    console = _Console(None if acls is None else pathlib.Path(acls))
    try:
        layers = console.layers()
    except yamlfile.Invalid as error:
        console.warn(str(error))
        raise typer.Exit(1) from error
    try:
        from sandgate_agent.protocol import messages
        from sandgate_agent.worker import standalone
    except ImportError as error:
        _fail(f"mount needs Linux and the agent extra ({error}); run: pip install 'sandgate[agent]'")
    through_libfuse = transport is Transport.PYFUSE3
    if write_cache and (through_libfuse or read_only):
        _fail("--write-cache is for a writer on the native transport; leave it out")
    if through_libfuse and importlib.util.find_spec("pyfuse3") is None:
        _fail(
            "--transport pyfuse3 needs its extra, and libfuse3-dev to build that; run: pip install "
            "'sandgate[pyfuse3]'"
        )

    where = _real(directory)
    state_dir = _real(state or _default_state(store_url, drive))
    store = (
        urllib.parse.unquote(store_url.removeprefix("file://")) if store_url.startswith("file://") else None
    )
    for option, own in {
        "--state": str(state_dir),
        "--acls": acls,
        "--audit": audit,
        "the store": store,
    }.items():
        if own and _real(own).is_relative_to(where):
            _fail(f"{option} lies inside {where}, which the mount would cover; put it elsewhere")
    audit_spec = None
    if audit is not None:
        _check_appendable(audit)
        audit_spec = messages.AuditSpec(
            file=os.path.abspath(audit), namespace=namespace, sandbox=name, level=audit_level.value
        )

    holder = f"sandgate mount on {where} (pid {os.getpid()} on {socket.gethostname()}, --state {state_dir})"
    volume = messages.DataVolume(
        directory="drive",
        mount_path=RULES_MOUNT_PATH,
        uid=os.geteuid(),
        gid=os.getegid(),
        layers=layers,
        drive=messages.DriveSpec(
            store_url=store_url,
            namespace=namespace,
            name=name,
            state_dir=str(state_dir / "journal"),
            cache_dir=str(state_dir / "cache"),
            cache_limit=CACHE_LIMIT,
            journal_limit=JOURNAL_LIMIT,
            writable=not read_only,
            holder=os.fsencode(holder).decode(errors="replace"),
            scope=path,
            take_over=take_over,
            durability=durability.value,
        ),
    )
    features = messages.Features.WRITE_CACHE if write_cache else messages.Features.NONE
    logging.basicConfig(level=logging.WARNING, format="sandgate: %(message)s")
    try:
        standalone.run(
            volume,
            where,
            audit=audit_spec,
            console=console,
            through_libfuse=through_libfuse,
            features=features,
        )
    except standalone.Failed as error:
        _fail(str(error))


def _real(path: str) -> pathlib.Path:
    return pathlib.Path(os.path.realpath(path))


def _default_state(store_url: str, drive: str) -> str:
    """One for each Drive, so that running the command again resumes."""
    home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    digest = hashlib.sha256(os.fsencode(f"{store_url.rstrip('/')}\0{drive}")).hexdigest()
    return os.path.join(home, "sandgate", "mounts", digest[:16])


def _check_appendable(file: str) -> None:
    try:
        os.makedirs(os.path.dirname(file) or ".", exist_ok=True)
        os.close(os.open(file, os.O_RDWR | os.O_APPEND | os.O_CREAT, 0o600))
    except OSError as error:
        _fail(f"--audit {file}: {error.strerror}; name a file that you can write")


def _fail(message: str) -> NoReturn:
    typer.echo(f"sandgate: {message}", err=True)
    raise typer.Exit(1)
