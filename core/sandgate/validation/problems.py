"""Problems in a manifest, and the checks that several kinds share."""

import dataclasses
import re
from collections.abc import Hashable, Iterable, Iterator, Sequence

from sandgate import identity, names
from sandgate.models.base import EnvVar, PathRule, rules_of
from sandgate.rules import advice, lint

MAX_NAME = 63
MOST_SHOWN = 20

_WORD = r"[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?"
_LABEL_KEY = re.compile(rf"([a-z0-9]([-a-z0-9.]{{0,251}}[a-z0-9])?/)?{_WORD}")
_LABEL_VALUE = re.compile(rf"({_WORD})?")
_LABEL_FORM = "use at most 63 letters, digits and inner '-', '_' or '.'; there are no wildcards"


@dataclasses.dataclass(frozen=True)
class Problem:
    field: str
    message: str
    # A warning is printed, and the object is accepted.
    warning: bool = False

    def __str__(self) -> str:
        return f"{self.field}: {self.message}"


class Invalid(Exception):
    """A manifest has errors."""

    def __init__(self, problems: Sequence[Problem]) -> None:
        lines = [str(problem) for problem in problems[:MOST_SHOWN]]
        if len(problems) > MOST_SHOWN:
            lines.append(f"and {len(problems) - MOST_SHOWN} more")
        super().__init__("\n".join(lines))
        self.problems = problems


def refuse_errors(problems: Iterable[Problem]) -> list[Problem]:
    """Raise the errors, or return the warnings."""
    found = list(problems)
    if errors := [problem for problem in found if not problem.warning]:
        raise Invalid(errors)
    return found


def repeats(values: Iterable[Hashable], field: str, remedy: str) -> Iterator[Problem]:
    """`field` has `{}` where the index goes. None is never a repeat."""
    seen: dict[Hashable, int] = {}
    for index, value in enumerate(values):
        first = seen.setdefault(value, index)
        if value is not None and first != index:
            yield Problem(field.format(index), f"{value!r} is also in {field.format(first)}; {remedy}")


def in_env(env: Sequence[EnvVar], field: str) -> Iterator[Problem]:
    yield from repeats((variable.name for variable in env), f"{field}[{{}}].name", "set it once")


def in_acls(acls: Sequence[PathRule] | None, field: str, *, mount_path: str) -> Iterator[Problem]:
    rules = rules_of(acls or ())
    faults = lint.faults(rules, mount_path=mount_path)
    for finding in faults or advice.warnings(rules, mount_path=mount_path):
        part = "except" if finding.message.startswith("except ") else "path"
        yield Problem(f"{field}[{finding.index}].{part}", finding.message, warning=not faults)


def in_name(name: str) -> Iterator[Problem]:
    if len(name) > MAX_NAME:
        yield Problem("metadata.name", f"is longer than {MAX_NAME} characters; shorten it")


def in_labels(labels: Iterable[str]) -> Iterator[Problem]:
    for key in labels:
        if key.startswith(names.PREFIX):
            yield Problem(f"metadata.labels[{key}]", f"only Sandgate sets {names.PREFIX} labels; remove it")


def label_fault(key: str, value: str) -> str | None:
    if key in identity.SYSTEM_KEYS:
        return None
    if key.startswith(names.PREFIX):
        return f"no identity has {key[:80]!r}; use one of {', '.join(identity.SYSTEM_KEYS)}"
    if not _LABEL_KEY.fullmatch(key):
        return f"{key[:80]!r} is not a label key; {_LABEL_FORM}"
    if not _LABEL_VALUE.fullmatch(value):
        return f"{value[:80]!r} is not a label value; {_LABEL_FORM}"
    return None
