"""Completing `DRIVE:PATH` in a shell."""

import glob
import os
import re
from typing import Any

import typer

from sandgate.client._files import entry, paths
from sandgate_cli import options
from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.drive import location

# A shell puts an offer on the line unquoted, and someone else chose these names.
_HARMLESS = re.compile(r"[\w.,+@%/:-]+")


class _Tail(str):
    """Typer keeps only offers that start with the word, which in bash may be just the colon."""

    def startswith(self, *_: Any) -> bool:
        return True


def completer(*, local: bool = False) -> options.Completer:
    def complete(ctx: typer.Context, incomplete: str) -> list[str]:
        head, word = _rejoined(list(ctx.params.get("places") or ()), incomplete)
        found = options.completer(lambda cluster, given: _offers(cluster, given.get("labels"), word))(
            ctx, word
        )
        if local and found and ":" not in word:
            # With no offer at all, the shell completes local names by itself.
            found += [each + "/" * os.path.isdir(each) for each in sorted(glob.glob(glob.escape(word) + "*"))]
        return [_Tail(each.removeprefix(head)) for each in found if _HARMLESS.fullmatch(each)]

    return complete


def _rejoined(before: list[str], incomplete: str) -> tuple[str, str]:
    """Bash splits a word at its colon, and replaces only what follows. Gives what stays, and the whole."""
    if incomplete == ":" and before:
        return f"{before[-1]}:", f"{before[-1]}:"
    if len(before) > 1 and before[-1] == ":":
        return f"{before[-2]}:", f"{before[-2]}:{incomplete}"
    return "", incomplete


def _offers(cluster: Cluster, labels: list[str] | None, word: str) -> list[str]:
    if ":" not in word:
        found = [f"{name}:/" for name in cluster.names("drives") if name.startswith(word)]
    elif location.is_remote(word) and ".." not in word.partition(":")[2].split("/"):
        directory = word[: max(word.rfind("/"), word.index(":")) + 1]
        found = [each for each in _children(cluster, labels, directory) if each.startswith(word)]
    else:
        return []
    if len(found) == 1 and found[0].endswith("/"):
        # After a lone offer the shell would add a space.
        found.append(found[0] + ".")
    return found


def _children(cluster: Cluster, labels: list[str] | None, directory: str) -> list[str]:
    from sandgate.client._drive_files.remote import PAGE

    place = location.parse(directory)
    remote = cluster.remote(place.drive, labels)
    with remote.request("GET", "list", place.path, {"limit": PAGE}, silence=None) as answer:
        found = map(entry.parse, answer.json().get("items") or ())
        return [directory + os.fsdecode(paths.name(each.path)) + "/" * each.is_directory for each in found]
