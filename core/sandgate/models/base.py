"""The base of every model, and the field types that several kinds share."""

import re
from collections.abc import Callable, Iterable
from typing import Annotated, Any, ClassVar, Literal, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field
from pydantic.alias_generators import to_camel

from sandgate import paths, quantities
from sandgate.rules.types import MAX_RULES, Access, Rule

Json = dict[str, Any]


class Model(BaseModel):
    model_config = ConfigDict(
        alias_generator=to_camel,
        extra="forbid",
        frozen=True,
        strict=True,
        use_attribute_docstrings=True,
    )

    def to_json(self) -> Json:
        return self.model_dump(mode="json", by_alias=True, exclude_none=True)


class Report(Model):
    """Part of a status. Only the operator writes these, and a newer one may know more fields."""

    model_config = ConfigDict(extra="ignore", validate_by_name=True)


def matching(pattern: str, *, most: int, what: str) -> Callable[[str], str]:
    form = re.compile(pattern)

    def check(value: str) -> str:
        if len(value) > most or not form.fullmatch(value):
            raise ValueError(f"{value[:80]!r} is not valid; use at most {most} characters: {what}")
        return value

    return check


def _without_nul(value: str) -> str:
    if "\0" in value:
        raise ValueError("contains a NUL character; remove it")
    return value


def _not_null(value: object) -> object:
    # `acls:` with nothing after it would otherwise mean the opposite of `acls: []`.
    if value is None:
        raise ValueError("is empty; write [] to deny everything, or remove the field to allow everything")
    return value


def _not_blank(value: object) -> object:
    if value is None:
        raise ValueError(
            "is empty, which would mean no limit; write {} for the defaults, or remove the field"
        )
    return value


def _not_null_limit(value: object) -> object:
    if value is None:
        raise ValueError("is empty, which would mean no limit; give a value, or remove the field")
    return value


def _check_size(size: object) -> object:
    quantities.to_bytes(str(size))
    return size


def _check_duration(duration: str) -> str:
    quantities.to_seconds(duration)
    return duration


_M = TypeVar("_M")
# A protection that is optional, but must not vanish because nothing follows its key.
Blankless = Annotated[_M | None, BeforeValidator(_not_blank), Field(json_schema_extra={"nullable": True})]

NotNull = Annotated[_M | None, BeforeValidator(_not_null_limit), Field(json_schema_extra={"nullable": True})]

_LABEL = r"[a-z0-9]([-a-z0-9]*[a-z0-9])?"
check_short_name = matching(_LABEL, most=63, what="lower-case letters, digits and inner dashes")
check_object_name = matching(
    rf"{_LABEL}(\.{_LABEL})*", most=253, what="lower-case letters, digits, inner dashes and dots"
)
_check_variable = matching(
    r"[A-Za-z_][A-Za-z0-9_]*", most=253, what="letters, digits and underscores, not starting with a digit"
)

ShortName = Annotated[str, AfterValidator(check_short_name)]
ObjectName = Annotated[str, AfterValidator(check_object_name)]
CleanPath = Annotated[str, AfterValidator(paths.require_clean)]
Text = Annotated[str, AfterValidator(_without_nul)]
Duration = Annotated[str, AfterValidator(_check_duration)]
Size = Annotated[int | str, BeforeValidator(_check_size)]
Token = Annotated[str, Field(min_length=1, max_length=128)]
UserName = Annotated[str, Field(min_length=1, max_length=1024)]


class PathRule(Model):
    path: str
    """A glob on the absolute path as the sandbox sees it: `*`, `?`, `[a-z]`, `**` and `\\`."""
    access: Access
    """`rw`, `ro`, `deny`, or `hidden`: a deny under which names look absent. A deny always wins; otherwise
    the most specific match does."""
    exceptions: Annotated[list[str], Field(max_length=MAX_RULES)] | None = Field(default=None, alias="except")
    """For `deny` and `hidden`: globs for what it does not cover. Other rules decide those."""


Acls = Annotated[
    Annotated[list[PathRule], Field(max_length=MAX_RULES)] | None,
    BeforeValidator(_not_null),
    Field(json_schema_extra={"nullable": True}),
]


def rules_of(acls: Iterable[PathRule]) -> tuple[Rule, ...]:
    return tuple(Rule(rule.path, rule.access, tuple(rule.exceptions or ())) for rule in acls)


class EnvVar(Model):
    name: Annotated[str, AfterValidator(_check_variable)]
    """The variable's name."""
    value: Text = ""
    """Its literal value. Nothing in it is expanded."""


class Condition(Report):
    type: str
    """What the condition is about."""
    status: Literal["True", "False", "false"]
    """Whether it holds. `false` is only for `Ready`, on a paused Sandbox that Helm or Flux has applied."""
    reason: str
    """A stable CamelCase word for why."""
    message: str = ""
    """The same for people, with the remedy."""
    observed_generation: int = 0
    """The generation of the spec that it describes."""
    last_transition_time: str = ""
    """When `status` last changed."""


class Status(Report):
    observed_generation: int = -1
    """The last generation of the spec that the operator has acted on."""
    conditions: list[Condition] = Field(default_factory=list)
    """`Ready`, `Reconciling` and `Stalled`, and others that depend on the kind."""

    def condition(self, name: str) -> Condition | None:
        return next((each for each in self.conditions if each.type == name), None)

    def holds(self, name: str, *, generation: int) -> bool:
        found = self.condition(name)
        return found is not None and found.status == "True" and found.observed_generation == generation


class Metadata(Report):
    name: str = ""
    namespace: str = ""
    uid: str = ""
    generation: int = 0
    resource_version: str = ""
    deletion_timestamp: str | None = None
    labels: dict[str, str] = Field(default_factory=dict)
    annotations: dict[str, str] = Field(default_factory=dict)
    finalizers: list[str] = Field(default_factory=list)
    owner_references: list[Json] = Field(default_factory=list)


class Resource(Model):
    plural: ClassVar[str]
    short_name: ClassVar[str]

    api_version: str
    kind: str
    metadata: Metadata
    status: Status

    def is_(self, condition: str) -> bool:
        """Whether the condition holds for the present spec, of an object that is not being deleted."""
        current = self.status.holds(condition, generation=self.metadata.generation)
        return current and self.metadata.deletion_timestamp is None
