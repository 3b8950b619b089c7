"""kubectl's options, which may stand before or after a command's name."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, Literal

import typer

from sandgate_cli.cluster import Cluster, Failure, Options

Command = Callable[..., None]

_SHARED: dict[str, object] = {
    "namespace": Annotated[
        str | None, typer.Option("--namespace", "-n", help="The default is the context's.")
    ],
    "context": Annotated[str | None, typer.Option("--context", help="A context of the kubeconfig.")],
    "kubeconfig": Annotated[str | None, typer.Option("--kubeconfig", metavar="FILE", help="As for kubectl.")],
    "user": Annotated[str | None, typer.Option("--as", metavar="USER", help="Act as this user.")],
    "output": Annotated[
        Literal["json", "yaml"] | None, typer.Option("--output", "-o", help="Print the object.")
    ],
    "timeout": Annotated[
        float | None, typer.Option(metavar="SECONDS", min=0, help="Stop waiting after this long.")
    ],
}


def shared(function: Command) -> Command:
    """Add the options to a group or a command. One that takes `cluster` gets a connection made by them."""
    own = dict(inspect.signature(function).parameters)
    connects = own.pop("cluster", None) is not None

    @functools.wraps(function)
    def run(invocation: typer.Context, **arguments: Any) -> None:
        for name in _SHARED:
            del arguments[name]
        try:
            function(**arguments, **({"cluster": Cluster(_given(invocation))} if connects else {}))
        except Failure as error:
            typer.echo(f"sandgate: {error}", err=True)
            raise typer.Exit(1) from error

    keyword = inspect.Parameter.KEYWORD_ONLY
    parameters = [
        *own.values(),
        inspect.Parameter("invocation", keyword, annotation=typer.Context),
        *(inspect.Parameter(name, keyword, default=None, annotation=kind) for name, kind in _SHARED.items()),
    ]
    run.__dict__["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run


def group(description: str) -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
    app.callback(help=description)(shared(lambda: None))
    return app


def _given(invocation: Any) -> Options:
    """The one nearest the command wins."""
    found: dict[str, Any] = {}
    while invocation is not None:
        found = {
            name: value for name in _SHARED if (value := invocation.params.get(name)) is not None
        } | found
        invocation = invocation.parent
    return Options(**found)


def names_of(plural: str) -> Callable[[typer.Context, str], list[str]]:
    def complete(ctx: typer.Context, incomplete: str) -> list[str]:
        with contextlib.suppress(Failure):
            return [name for name in Cluster(_given(ctx)).list_names(plural) if name.startswith(incomplete)]
        return []

    return complete
