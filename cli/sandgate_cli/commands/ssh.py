"""`sandgate ssh` and `ssh-config`, and the `ssh-proxy` that both have ssh run."""

import dataclasses
import os
import pathlib
import shutil
import subprocess
import sys
import warnings
from typing import Annotated

import typer

from sandgate import Error
from sandgate_cli import cluster as clusters
from sandgate_cli.cluster import Options
from sandgate_cli.commands.sandbox import arguments
from sandgate_cli.ssh import config


def _repeated(flag: str, metavar: str, description: str) -> object:
    return typer.Option(flag, metavar=metavar, help=description, show_default=False)


def command(
    given: Options,
    sandbox: arguments.SandboxName,
    words: Annotated[list[str] | None, typer.Argument(metavar="COMMAND", show_default=False)] = None,
    workspace: arguments.Workspace = None,
    local: Annotated[list[str] | None, _repeated("-L", "PORT:HOST:PORT", "Forward a local port.")] = None,
    remote: Annotated[
        list[str] | None, _repeated("-R", "PORT:HOST:PORT", "Forward one of its ports.")
    ] = None,
    dynamic: Annotated[list[str] | None, _repeated("-D", "PORT", "Serve SOCKS on a local port.")] = None,
    agent: Annotated[bool, typer.Option("-A", help="Let the Sandbox use your ssh agent.")] = False,
    tty: Annotated[bool, typer.Option("-t", help="Give COMMAND a terminal.")] = False,
    idle: Annotated[bool, typer.Option("-N", help="Only forward.")] = False,
) -> None:
    """Open a shell in a Sandbox with your own ssh, or run COMMAND. The one-letter flags are ssh's."""
    if (program := shutil.which("ssh")) is None:
        raise Error("there is no ssh on the PATH; install OpenSSH's client, or use: sandgate exec")
    host = config.host(sandbox, clusters.async_client(given).namespace)
    flags = [flag for flag, wanted in (("-A", agent), ("-t", tty), ("-N", idle)) if wanted]
    for flag, values in (("-L", local), ("-R", remote), ("-D", dynamic), ("-l", workspace and [workspace])):
        flags += [word for each in values or () for word in (flag, each)]
    line = [program, *flags, *(f"-o{each}" for each in _settings(given)), "--", host, *(words or ())]
    if os.name == "nt":  # where exec would return to the prompt at once
        raise typer.Exit(subprocess.call(line))
    os.execv(program, line)


def print_config(given: Options) -> None:
    """Print a block for ~/.ssh/config, after which ssh reaches NAME.NAMESPACE.sandgate."""
    namespace = clusters.async_client(given).namespace
    typer.echo(config.block(_settings(given)), nl=False)
    if sys.stdout.isatty():
        typer.echo(f"# Put this at the top of ~/.ssh/config. Then: ssh NAME.{namespace}{config.SUFFIX}")


def proxy(given: Options, known_hosts: pathlib.Path, host: str) -> None:
    """Serve SSH for one Sandbox on standard input and output."""
    import asyncio

    # asyncssh loads old algorithms, and ssh would show every user cryptography's warnings about them.
    warnings.filterwarnings("ignore", module="asyncssh")
    from sandgate_cli.ssh import proxy

    sandbox, namespace = config.parse_host(host)
    # A credential plugin must not read the protocol.
    client = clusters.async_client(dataclasses.replace(given, namespace=namespace), interactive=False)
    asyncio.run(proxy.serve(client, sandbox, known_hosts))


def _settings(given: Options) -> list[str]:
    """An IDE starts ssh with another PATH, directory and environment, so they name everything in full."""
    files = (given.kubeconfig or os.environ.get("KUBECONFIG", "")).split(os.pathsep)
    kubeconfig = os.pathsep.join(os.path.abspath(os.path.expanduser(each)) for each in files if each)
    stated = {"--kubeconfig": kubeconfig, "--context": given.context, "--as": given.user}
    known_hosts = pathlib.Path(typer.get_app_dir("sandgate")).absolute() / "known_hosts"
    program = [os.path.abspath(shutil.which(sys.argv[0]) or sys.argv[0]), "ssh-proxy"]
    flags = [f"{flag}={value}" for flag, value in stated.items() if value]
    return config.settings([*program, *flags, str(known_hosts)], known_hosts)
