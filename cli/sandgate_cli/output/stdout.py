"""Standard output of the file commands."""

import contextlib
import json
import os
import sys
from collections.abc import Iterable, Iterator

import typer
import yaml

from sandgate import Error
from sandgate.client._text import Json
from sandgate_cli.cluster import Cluster
from sandgate_cli.output.streams import READER_GONE


def write(data: bytes) -> None:
    with _writing():
        sys.stdout.buffer.write(data)
        sys.stdout.buffer.flush()


def lines(found: Iterable[str]) -> None:
    write("".join(f"{each}\n" for each in found).encode(sys.stdout.encoding, "backslashreplace"))


def result(cluster: Cluster, document: Json, sentence: str) -> None:
    if cluster.options.output == "json":
        sentence = json.dumps(document, indent=2)
    elif cluster.options.output == "yaml":
        sentence = yaml.safe_dump(document).rstrip("\n")
    lines([sentence])


def items(cluster: Cluster, documents: Iterable[Json]) -> None:
    """One document with `items`, which is never held whole."""
    as_json, count = cluster.options.output == "json", 0
    for count, each in enumerate(documents, 1):
        if as_json:
            write((('{"items": [\n  ' if count == 1 else ",\n  ") + json.dumps(each)).encode())
        else:
            write((("items:\n" if count == 1 else "") + yaml.safe_dump([each])).encode())
    if not count:
        lines(['{"items": []}' if as_json else "items: []"])
    elif as_json:
        lines(["\n]}"])


@contextlib.contextmanager
def _writing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        # Or Python tries the rest again as it exits, and complains.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            raise typer.Exit(READER_GONE) from error
        raise Error(f"cannot write the output: {error.strerror}") from error
