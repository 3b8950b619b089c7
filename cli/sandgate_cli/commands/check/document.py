"""A YAML document as the JSON that kubectl would send, with the line of each field."""

import dataclasses
import json
from typing import Any

import yaml

from sandgate_cli.readers import yamldialect, yamlfile

# Aliases can make a small file stand for any amount. Kubernetes stores nothing of this size.
_MOST_VALUES = 200_000


class TooLarge(Exception):
    pass


@dataclasses.dataclass
class Value:
    data: Any
    line: int
    # By key or index.
    children: dict[str | int, "Value"] = dataclasses.field(default_factory=dict)
    # What is wrong with how this value itself is written.
    faults: list[yamlfile.Fault] = dataclasses.field(default_factory=list)

    def all_faults(self) -> list[yamlfile.Fault]:
        return [*self.faults, *(fault for child in self.children.values() for fault in child.all_faults())]

    def line_of(self, field: str) -> int:
        """Of a field as admission names it, or of the nearest that is there."""
        return self._line_of(field if field.startswith("[") else f".{field}")

    def _line_of(self, rest: str) -> int:
        fitting = [
            (len(form), child)
            for key, child in self.children.items()
            for form in (f".{key}", f"[{key}]", f"[{json.dumps(key)}]")
            if rest.startswith(form) and rest[len(form) : len(form) + 1] in ("", ".", "[")
        ]
        if not fitting:
            return self.line
        length, child = max(fitting, key=lambda each: each[0])
        return child._line_of(rest[length:])


def read(node: yaml.Node) -> Value:
    try:
        return _Reader().value(node)
    except RecursionError:
        raise TooLarge from None


class _Reader:
    def __init__(self) -> None:
        self._room = _MOST_VALUES

    def value(self, node: yaml.Node) -> Value:
        self._room -= 1
        if self._room < 0:
            raise TooLarge
        line = yamlfile.line(node)
        if isinstance(node, yaml.MappingNode):
            found = self._mapping(node)
        elif isinstance(node, yaml.ScalarNode):
            found = Value(yamldialect.scalar(node), line)
        else:
            items = [self.value(each) for each in node.value]
            found = Value([each.data for each in items], line, dict(enumerate(items)))
        if not node.tag.startswith(yamldialect.STANDARD):
            found.faults.append(
                yamlfile.Fault(line, "YAML reads a leading ! as a tag; put the value in quotes")
            )
        return found

    def _mapping(self, node: yaml.MappingNode) -> Value:
        own: dict[str | int, Value] = {}
        merged: dict[str | int, Value] = {}
        faults = []
        for key, written in node.value:
            line, value = yamlfile.line(key), self.value(written)
            if key.tag == yamldialect.MERGE:
                for each in value.children.values() if isinstance(value.data, list) else [value]:
                    if isinstance(each.data, dict):
                        merged = each.children | merged
                    else:
                        faults.append(yamlfile.Fault(line, "<< takes a mapping; write <<: *name"))
            elif not isinstance(key, yaml.ScalarNode):
                faults.append(yamlfile.Fault(line, "a key must be text; quote a value that starts with {"))
            elif (name := _key(key)) in own:
                faults.append(yamlfile.Fault(line, _repeated(name, own[name].line)))
            else:
                own[name] = dataclasses.replace(value, line=line)
        children = merged | own
        return Value(
            {name: each.data for name, each in children.items()}, yamlfile.line(node), children, faults
        )


def _key(node: yaml.ScalarNode) -> str:
    read = yamldialect.scalar(node)
    return read if isinstance(read, str) else json.dumps(read)


def _repeated(name: str, first: int) -> str:
    starts = "a new manifest with ---" if name in ("apiVersion", "kind") else "a new item with '- '"
    return f"the key {name!r} is repeated from line {first}; remove one of them, or start {starts}"
