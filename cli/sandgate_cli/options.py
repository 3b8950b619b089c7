"""kubectl's options, which may stand before or after a command's name."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Annotated, Any, Literal

import typer
import typer.core

from sandgate import Error
from sandgate_cli.cluster import Cluster, Options
from sandgate_cli.output import messages

Command = Callable[..., None]
Completer = Callable[[typer.Context, str], list[str]]


def completer(candidates: Callable[[Cluster, dict[str, Any]], Iterable[str]]) -> Completer:
    """`candidates` gets the arguments typed so far. A failure offers nothing, and leaves the prompt clean."""

    def complete(ctx: typer.Context, incomplete: str) -> list[str]:
        with contextlib.suppress(Error), contextlib.closing(Cluster(_given(ctx), completing=True)) as cluster:
            return [name for name in candidates(cluster, ctx.params) if name.startswith(incomplete)]
        return []

    return complete


class Remembering(typer.core.TyperCommand):
    """Keeps the arguments while an option's value is completed. The parser would give up on them."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        flags = (each for each in self.params if isinstance(each, typer.core.TyperOption))
        valued = {name for each in flags if not each.is_flag for name in each.opts}
        unfinished = ctx.resilient_parsing and args and args[-1] in valued
        return super().parse_args(ctx, args[:-1] if unfinished else args)


def names_of(plural: str) -> Completer:
    return completer(lambda cluster, _: cluster.names(plural))


def _namespaces(cluster: Cluster, _: object) -> list[str]:
    found = cluster.call(cluster.objects.read("/api/v1/namespaces"))
    return [each["metadata"]["name"] for each in found["items"]]


def _contexts(ctx: typer.Context, incomplete: str) -> list[str]:
    from sandgate.client._http import kubeconfig

    with contextlib.suppress(Error):
        found = kubeconfig.context_names(_given(ctx).kubeconfig)
        return [name for name in found if name.startswith(incomplete)]
    return []


AllNamespaces = Annotated[
    bool, typer.Option("--all-namespaces", "-A", help="For status: list those of every namespace.")
]
LocalPort = Annotated[
    int,
    typer.Option(metavar="PORT", min=0, max=65535, help="The default is any free one.", show_default=False),
]
_SHARED: dict[str, object] = {
    "namespace": Annotated[
        str | None,
        typer.Option(
            "--namespace",
            "-n",
            metavar="NAME",
            help="The default is the context's.",
            autocompletion=completer(_namespaces),
        ),
    ],
    "context": Annotated[
        str | None,
        typer.Option(
            "--context", metavar="NAME", help="A context of the kubeconfig.", autocompletion=_contexts
        ),
    ],
    "kubeconfig": Annotated[str | None, typer.Option("--kubeconfig", metavar="FILE", help="As for kubectl.")],
    "user": Annotated[str | None, typer.Option("--as", metavar="USER", help="Act as this user.")],
    "output": Annotated[
        Literal["json", "yaml"] | None, typer.Option("--output", "-o", help="Print the object.")
    ],
    "timeout": Annotated[
        float | None, typer.Option(metavar="SECONDS", min=0, help="Stop waiting after this long.")
    ],
}


def shared(function: Command, *, failure_status: int = 1) -> Command:
    """Add the options to a group or a command.

    One that takes `cluster` gets a connection made by them, and one that takes `given` gets the options.
    """
    own = dict(inspect.signature(function).parameters)
    connects = own.pop("cluster", None) is not None
    reads = own.pop("given", None) is not None

    @functools.wraps(function)
    def run(invocation: typer.Context, **arguments: Any) -> None:
        for name in _SHARED:
            del arguments[name]
        given = _given(invocation)
        if connects and given.all_namespaces and "all_namespaces" not in own:
            invocation.fail("-A is only for status; name one namespace with -n")
        if reads:
            arguments["given"] = given
        try:
            with messages.warnings(), contextlib.ExitStack() as held:
                if connects:
                    arguments["cluster"] = held.enter_context(contextlib.closing(Cluster(given)))
                function(**arguments)
        except Error as error:
            messages.fail(str(error))
            raise typer.Exit(failure_status) from error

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
        for field in dataclasses.fields(Options):
            value = invocation.params.get(field.name)
            if value is not None and value is not False:
                found.setdefault(field.name, value)
        invocation = invocation.parent
    return Options(**found)
