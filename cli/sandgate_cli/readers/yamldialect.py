"""YAML as kubectl reads it, where that differs from PyYAML.

There `y`, `n` and `1e3` are not text, while dates and `1:30` are. A tab may follow a value, and a file
may be several JSON objects in a row.
"""

import contextlib
import json
import re
from collections.abc import Iterator
from typing import Any

import yaml

STANDARD = "tag:yaml.org,2002:"
NULL, MERGE, _BOOL, _INT, _FLOAT, _TEXT = (
    STANDARD + name for name in ("null", "merge", "bool", "int", "float", "str")
)

_TRUE = re.compile(r"y|Y|yes|Yes|YES|true|True|TRUE|on|On|ON")
_WORDS = {
    NULL: re.compile(r"|~|null|Null|NULL"),
    MERGE: re.compile(r"<<"),
    _BOOL: re.compile(rf"{_TRUE.pattern}|n|N|no|No|NO|false|False|FALSE|off|Off|OFF"),
}
_NUMBERS = {
    _INT: re.compile(r"[-+]?(0[0-7]*|[1-9][0-9]*|0[xX][0-9a-fA-F]+|0[oO][0-7]+|0[bB][01]+)"),
    _FLOAT: re.compile(r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?"),
}
_BLANKS = re.compile(r"[ \t\n]*")
# Reading takes 0.2 ms and 4 KiB an entry, so these lists are cut short well past what admission allows.
_LIMITED_LISTS = {"acls": 2048, "env": 2048}


class TooLong(Exception):
    def __init__(self, key: str | None, *, line: int, most: int) -> None:
        super().__init__(key)
        self.key, self.line, self.most = key, line, most


class _Loader(yaml.SafeLoader):
    def __init__(self, text: str, *, most_items: int | None) -> None:
        super().__init__(text)
        self._limits: dict[str | None, int | None] = {None: most_items} | dict(_LIMITED_LISTS)
        # For each node that is being read, its key. None is a whole document, and "" an entry of a list.
        self._keys: list[str | None] = []

    def compose_node(self, parent: yaml.Node | None, index: Any) -> yaml.Node | None:
        if isinstance(parent, yaml.SequenceNode) and index == self._limits.get(self._keys[-1]):
            raise TooLong(self._keys[-1], line=parent.start_mark.line + 1, most=index)
        self._keys.append(index.value if isinstance(index, yaml.ScalarNode) else "" if parent else None)
        try:
            return super().compose_node(parent, index)
        finally:
            self._keys.pop()

    def resolve(self, kind: type[yaml.Node], value: str, implicit: Any) -> Any:
        if kind is not yaml.ScalarNode:
            return super().resolve(kind, value, implicit)  # type: ignore[no-untyped-call]
        return _tag_of(value) if implicit[0] else _TEXT

    def scan_to_next_token(self) -> None:
        skip: Any = super().scan_to_next_token
        skip()
        reader: Any = self
        while reader.peek() == "\t" and (self.flow_level or not self.allow_simple_key):
            reader.forward()
            skip()


def compose(text: str, *, most_items: int | None = None) -> list[yaml.Node]:
    """`most_items` limits a document that is a list. Raises TooLong."""
    nodes: list[yaml.Node] = []
    for line, part in _parts(text):
        loader: Any = _Loader(part, most_items=most_items)
        loader.line = line
        while loader.check_node():
            nodes.append(loader.get_node())
    return nodes


def scalar(node: yaml.ScalarNode) -> str | int | float | bool | None:
    """The value that the API server would be sent."""
    if node.tag == NULL:
        return None
    if node.tag == _BOOL:
        return bool(_TRUE.fullmatch(node.value))
    digits = node.value.replace("_", "")
    with contextlib.suppress(ValueError):
        if node.tag == _INT:
            return int(digits, 8 if re.fullmatch(r"[-+]?0[0-7]+", digits) else 0)
        if node.tag == _FLOAT:
            return int(number) if (number := float(digits)).is_integer() else number
    # JSON writes a character beyond U+FFFF as two escapes.
    return str(node.value).encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def _tag_of(plain: str) -> str:
    digits = plain if plain.startswith("_") else plain.replace("_", "")
    for forms, written in ((_WORDS, plain), (_NUMBERS, digits)):
        for tag, form in forms.items():
            if form.fullmatch(written):
                return tag
    return _TEXT


def _parts(text: str) -> list[tuple[int, str]]:
    """Pieces that YAML can read, each with the number of lines before it."""
    try:
        return list(_json_values(text))
    except ValueError:
        return [(0, text)]


def _json_values(text: str) -> Iterator[tuple[int, str]]:
    end = line = 0
    while (blanks := _BLANKS.match(text, end)) and (start := blanks.end()) < len(text):
        if text[start] not in "{[":
            raise ValueError("not JSON")
        line += text.count("\n", end, start)
        end = json.JSONDecoder().raw_decode(text, start)[1]
        yield line, text[start:end]
        line += text.count("\n", start, end)
