"""A command's result: a sentence for people, or with `-o` a document."""

import json

import typer
import yaml

from sandgate.client._text import Json
from sandgate_cli.cluster import Cluster, Options
from sandgate_cli.output import text


def show(cluster: Cluster, item: Json, sentence: str) -> None:
    """For an object of the cluster, or a list of them."""
    for each in item.get("items", [item]):
        each["metadata"].pop("managedFields", None)
    report(cluster.options, item, sentence)


def report(given: Options, data: Json, sentence: str) -> None:
    if given.output == "json":
        typer.echo(json.dumps(data, indent=2))
    elif given.output == "yaml":
        typer.echo(yaml.safe_dump(data), nl=False)
    elif sentence:
        typer.echo(text.plain_lines(sentence))
