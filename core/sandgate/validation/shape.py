"""Parsing a manifest into its model, with pydantic's errors put in a user's terms."""

import difflib
import json
import re
import typing
from collections.abc import Iterator, Sequence
from typing import TypeVar

import pydantic
from pydantic_core import ErrorDetails

from sandgate.models.base import Json, Model
from sandgate.validation.problems import Invalid, Problem

M = TypeVar("M", bound=Model)

LAST_APPLIED = "kubectl.kubernetes.io/last-applied-configuration"
_WIDENS_WHEN_DROPPED = re.compile(
    r"\.(acls|lockdown|egress|restriction)$|^spec\.permissions\[\d+\]\.labels."
    r"|^spec\.egress\.hosts$|\.hosts\[\d+\]\.requests(\[\d+\]\.\w+)?$"
    r"|^spec\.(allowedTemplates|management|limits(\.\w+)?)$"
)
# Finding the nearest spelling of each of 100,000 unknown fields would take many seconds.
_MOST_EXPLAINED = 200

_EXPECTED = {
    "string_type": "text",
    "int_type": "a whole number",
    "bool_type": "true or false",
    "list_type": "a list",
    "dict_type": "a mapping",
    "model_type": "a mapping",
}


def parse(kind: type[M], manifest: Json) -> M:
    try:
        return kind.model_validate(manifest)
    except pydantic.ValidationError as error:
        # Unknown fields go first: a misspelling usually explains the "required" that follows.
        details = sorted(error.errors(), key=lambda detail: detail["type"] != "extra_forbidden")
        shown = details[:_MOST_EXPLAINED]
        raise Invalid([Problem(_field(each["loc"]), _message(kind, each)) for each in shown]) from error


def blanks_applied(kind: type[Model], manifest: Json) -> list[Problem]:
    """`kubectl apply` drops keys that have no value, and only its annotation shows that they were there."""
    try:
        written = json.loads(manifest["metadata"]["annotations"][LAST_APPLIED])
        kind.model_validate(written)
    except pydantic.ValidationError as error:
        return [
            Problem(_field(each["loc"]), _message(kind, each))
            for each in error.errors()
            if each["input"] is None and _WIDENS_WHEN_DROPPED.search(_field(each["loc"]))
        ]
    except (KeyError, ValueError):
        pass
    return []


def _field(location: Sequence[str | int]) -> str:
    parts = (
        f".{part}" if isinstance(part, str) and part.isidentifier() else f"[{json.dumps(part)}]"
        for part in location
    )
    return "".join(parts).removeprefix(".")


def _message(kind: type[Model], detail: ErrorDetails) -> str:
    type_, context, given = detail["type"], detail.get("ctx", {}), detail["input"]
    if type_ == "extra_forbidden":
        return _unknown(kind, detail["loc"])
    if type_ == "missing":
        return "is required; add it"
    if type_ == "value_error":
        return str(context["error"])
    if type_ == "literal_error":
        return f"{_shown(given)} is not allowed; use {context['expected']}"
    if type_ == "too_long":
        return f"has {len(given)} entries and the limit is {context['max_length']}; remove some"
    if type_ in ("too_short", "string_too_short"):
        return "may not be empty; give it a value"
    if type_ == "string_type" and isinstance(given, bool | int | float):
        return f"was read as {_shown(given)}, which is not text; put the value in quotes"
    if type_ in _EXPECTED:
        return f"is {_shown(given)}; write {_EXPECTED[type_]}"
    return f"is {_shown(given)}; {detail['msg'].replace('Input should', 'it should')}"


def _shown(value: object) -> str:
    text = json.dumps(value, default=str)
    return text if len(text) <= 60 else f"{text[:57]}..."


def _unknown(kind: type[Model], location: Sequence[str | int]) -> str:
    model, name = kind, str(location[-1])
    for part in location[:-1]:
        if isinstance(part, str):
            model = next(_models_in(_fields(model)[part]))
    known = _fields(model)
    if model is kind and "spec" in known and name in _fields(next(_models_in(known["spec"]))):
        return f"unknown field; indent it so that it is spec.{name}"
    by_lower_case = {each.lower(): each for each in known}
    nearest = difflib.get_close_matches(name[:100].lower(), by_lower_case, n=1, cutoff=0.5)
    if nearest:
        return f"unknown field; did you mean {by_lower_case[nearest[0]]!r}?"
    return f"unknown field; remove it, or use one of {', '.join(known)}"


def _fields(model: type[Model]) -> dict[str, object]:
    return {field.alias or name: field.annotation for name, field in model.model_fields.items()}


def _models_in(annotation: object) -> Iterator[type[Model]]:
    if isinstance(annotation, type) and issubclass(annotation, Model):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _models_in(argument)
