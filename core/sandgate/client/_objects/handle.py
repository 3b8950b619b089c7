"""What the handles of Sandboxes, Drives and snapshots have in common."""

import copy
import difflib
import secrets
from collections.abc import Collection, Iterable, Mapping
from typing import Any, Protocol

from sandgate.client._objects import conditions
from sandgate.client._objects.resource import Resource
from sandgate.client._text import Json
from sandgate.client.errors import InvalidArgument


class Named(Protocol):
    """A handle of either client, where a name is wanted."""

    @property
    def name(self) -> str: ...


def name_of(given: str | Named) -> str:
    if not isinstance(name := getattr(given, "name", given), str):
        raise InvalidArgument(f"{given!r} is not a name; give a str, or what the client returned")
    return name


def name_after(stem: str) -> str:
    """Not `generateName`: admission freezes a Sandbox's name into its identity before that is applied."""
    suffix = "".join(secrets.choice("bcdfghjklmnpqrstvwxz2456789") for _ in range(5))
    return f"{stem[:57].replace('.', '-')}-{suffix}"


def require_known(given: Iterable[str], known: Collection[str]) -> None:
    """A misspelt `acls` must not make a Sandbox without rules."""
    for key in given:
        if key not in known:
            close = difflib.get_close_matches(key, known, 1)
            remedy = f"did you mean {close[0]}?" if close else f"use {', '.join(sorted(known))}"
            raise InvalidArgument(f"there is no field {key}; {remedy}")


def as_json(value: object) -> Any:
    """Any mapping as a dict and any sequence as a list, which is how the cluster gives them back."""
    if isinstance(value, Mapping):
        return {key: as_json(each) for key, each in value.items()}
    return [as_json(each) for each in value] if isinstance(value, list | tuple) else value


class AsyncHandle:
    def __init__(self, resource: Resource) -> None:
        self._resource = resource

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.namespace}/{self.name}>"

    @property
    def name(self) -> str:
        return self._resource.name

    @property
    def namespace(self) -> str:
        return self._resource.namespace.name

    @property
    def uid(self) -> str:
        return self._resource.uid

    @property
    def state(self) -> str:
        """The reason of its Ready condition as last seen, such as `Ready` or `Paused`."""
        return conditions.state(self._resource.item)

    @property
    def document(self) -> Json:
        """A copy of the whole object as last seen, with `metadata`, `spec` and `status`."""
        return copy.deepcopy(self._resource.item)

    async def refresh(self) -> None:
        """Read the object again."""
        await self._resource.refresh()

    async def delete(self, *, wait: bool = True) -> None:
        """Delete it, and return once it is gone. One that is gone already is no error."""
        await self._resource.delete(wait=wait)


class AsyncSnapshot(AsyncHandle):
    """A snapshot of a Sandbox or of a Drive."""

    @property
    def size(self) -> int:
        """The bytes of its files, most of which it shares with its source."""
        status = self._resource.item["status"]
        return int(status.get("bytes", status.get("usedBytes", 0)))
