"""The provider's configuration, as an object or in a YAML file."""

import json
from collections.abc import Hashable
from typing import Any

import pydantic
import yaml
from inspect_ai.util import SandboxEnvironmentConfigType

from sandgate import InvalidArgument
from sandgate.integrations import _fields

_MAX_FILE_BYTES = 1 << 20


class SandgateConfig(_fields.SandboxFields):
    """What each sample's Sandbox is made of, and where."""

    env: dict[str, str] | None = None
    # The workspaces that a sample gets, by these names. With none it gets the first, as `default`.
    workspaces: tuple[str, ...] = ()
    namespace: str | None = None
    context: str | None = None
    # How long a sample waits for its Sandbox, in seconds.
    timeout: pydantic.PositiveFloat = 600

    def __hash__(self) -> int:
        """Inspect keeps configurations in sets."""
        return hash(json.dumps(self.model_dump(mode="json"), sort_keys=True))


def resolve(given: SandboxEnvironmentConfigType | None) -> SandgateConfig:
    if given is None or isinstance(given, SandgateConfig):
        return given or SandgateConfig()
    if not isinstance(given, str):
        raise InvalidArgument(
            f"the config is a {type(given).__name__}; give a SandgateConfig, or a YAML file"
        )
    try:
        return SandgateConfig.model_validate(_read(given))
    except pydantic.ValidationError as error:
        first, known = error.errors()[0], ", ".join(SandgateConfig.model_fields)
        # The parts that are left out name the alternatives of a union.
        field = ".".join(
            str(each) for each in first["loc"] if not str(each).startswith(("dict[", "literal["))
        )
        if first["type"] == "extra_forbidden":
            raise InvalidArgument(f"{given}: there is no field {field}; use {known}") from None
        raise InvalidArgument(f"{given}: {field}: {first['msg']}; correct it, and quote any number") from None


def _read(path: str) -> dict[Any, Any]:
    try:
        with open(path, "rb") as file:
            content = file.read(_MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InvalidArgument(f"cannot read {path}: {error.strerror}; check the path") from error
    if len(content) > _MAX_FILE_BYTES:
        raise InvalidArgument(f"{path} is over 1 MiB; give the provider's configuration")
    try:
        found = yaml.load(content, _Loader)
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        said = " ".join(str(error).split()).replace('in "<byte string>", ', "at ")
        raise InvalidArgument(f"{path}: {said}; write one YAML mapping, in UTF-8") from None
    if not isinstance(found, dict):
        raise InvalidArgument(f"{path} holds no mapping; write fields such as `template: default`")
    for field, value in found.items():
        if value is None:
            raise InvalidArgument(f"{path}: {field} has no value; give it one, or remove it")
    return found


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, Any]:
        """The last of two equal keys would win in silence, and might undo a `deny`."""
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"the key {key.value} is repeated", problem_mark=key.start_mark
                )
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)
