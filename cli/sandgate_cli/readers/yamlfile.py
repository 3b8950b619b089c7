"""Reads YAML as people save it, and keeps the line of everything so that faults can point at it."""

import codecs
import contextlib
import dataclasses
import difflib
import pathlib
import sys
from collections.abc import Collection, Iterable

import yaml

from sandgate.rules import types
from sandgate_cli.readers import yamldialect

MAX_FILE_BYTES = 16 << 20
STDIN = pathlib.Path("-")

# UTF-32's marks come first, because one of them starts with one of UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclasses.dataclass(frozen=True)
class Fault:
    line: int
    message: str


class Invalid(ValueError):
    """Prints as one `file:line: message` for each fault."""

    def __init__(self, file: pathlib.Path, faults: Iterable[Fault]) -> None:
        self.faults = sorted(dict.fromkeys(faults), key=lambda fault: fault.line)
        super().__init__("\n".join(f"{name_of(file)}:{each.line}: {each.message}" for each in self.faults))


def name_of(file: pathlib.Path) -> str:
    return "<stdin>" if file == STDIN else str(file)


def documents(file: pathlib.Path, *, most_rules: int | None = None) -> list[yaml.Node]:
    """The file's documents, without the empty ones. `most_rules` is for a file that is a list of rules."""
    text = _text(file)
    try:
        nodes = yamldialect.compose(text, most_items=most_rules)
    except yamldialect.TooLong as error:
        message = (
            f"`env` has over {error.most:,} entries, which is past the limit; pass them in a file"
            if error.key == "env"
            else f"there are over {error.most:,} rules and the limit is {types.MAX_RULES} a mount; "
            "merge some with wildcards"
        )
        raise Invalid(file, [Fault(error.line, message)]) from None
    except yaml.MarkedYAMLError as error:
        raise Invalid(file, [_explain(error, text)]) from error
    except yaml.reader.ReaderError as error:
        message = f"the control character U+{error.character:04X} is not allowed; remove it"
        raise Invalid(file, [Fault(text.count("\n", 0, error.position) + 1, message)]) from error
    except RecursionError:
        raise Invalid(file, [Fault(1, "it is nested too deeply; flatten it")]) from None
    return [node for node in nodes if not is_null(node)]


def line(node: yaml.Node) -> int:
    return int(node.start_mark.line) + 1


def is_null(node: yaml.Node) -> bool:
    return node.tag == yamldialect.NULL


def fields(node: yaml.MappingNode, *, known: Collection[str], faults: list[Fault]) -> dict[str, yaml.Node]:
    """A mapping's values by key. Unknown and repeated keys are added to `faults`."""
    return _fields(node, known, faults, {})


def _fields(
    node: yaml.MappingNode, known: Collection[str], faults: list[Fault], seen: dict[int, dict[str, yaml.Node]]
) -> dict[str, yaml.Node]:
    if id(node) in seen:  # anchors can refer to themselves, or to each other many times over
        return seen[id(node)]
    found: dict[str, yaml.Node] = {}
    merged: dict[str, yaml.Node] = {}
    seen[id(node)] = {}
    for key, value in node.value:
        name = key.value if isinstance(key, yaml.ScalarNode) else "?"
        if key.tag == yamldialect.MERGE and isinstance(value, yaml.MappingNode):
            merged = _fields(value, known, faults, seen) | merged
        elif name not in known:
            faults.append(Fault(line(key), f"unknown key {name!r}; {suggest(name, known)}"))
        elif name in found:
            message = f"the key {name!r} is repeated from line {line(found[name])}; remove one of them"
            faults.append(Fault(line(key), f"{message}, or start a new item with '- '"))
        else:
            found[name] = value
    seen[id(node)] = merged | found
    return seen[id(node)]


def suggest(word: str, known: Collection[str]) -> str:
    for nearest in difflib.get_close_matches(word.lower(), known, n=1):
        return f"did you mean {nearest!r}?"
    return "use one of " + ", ".join(map(repr, known))


def _text(file: pathlib.Path) -> str:
    try:
        with contextlib.nullcontext(sys.stdin.buffer) if file == STDIN else file.open("rb") as stream:
            raw = stream.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise Invalid(file, [Fault(1, f"cannot read it: {error.strerror}; check the path")]) from error
    if len(raw) > MAX_FILE_BYTES:
        raise Invalid(file, [Fault(1, f"it is over the limit of {MAX_FILE_BYTES >> 20} MiB; split it")])
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        number = raw[: error.start].decode(encoding, "replace").count("\n") + 1
        message = f"the byte 0x{raw[error.start]:02x} is not {encoding.upper()}; save the file as UTF-8"
        raise Invalid(file, [Fault(number, message)]) from error
    # Files that were joined carry a mark at the start of each part.
    return ("\n" + text.replace("\r\n", "\n").replace("\r", "\n")).replace("\n\ufeff", "\n")[1:]


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, YAML tells the encoding by the zero bytes of the first character.
    if raw[:1] == b"\0":
        return "utf-16-be"
    return "utf-16-le" if raw[1:2] == b"\0" else "utf-8"


def _explain(error: yaml.MarkedYAMLError, text: str) -> Fault:
    mark = error.problem_mark or error.context_mark
    said = ", ".join(filter(None, (error.context, error.problem)))
    if mark is None:
        return Fault(1, said)
    if "alias" in said:
        return Fault(mark.line + 1, "YAML reads a leading * as an alias; put the value in double quotes")
    if "escape" in said:
        return Fault(mark.line + 1, "in double quotes YAML reads \\ as an escape; use single quotes")
    if text[mark.index : mark.index + 1] == "\t":
        return Fault(mark.line + 1, "YAML does not allow a tab here; use spaces")
    for number, content in enumerate(text.split("\n")[: mark.line + 1], start=1):
        if number >= mark.line and "\xa0" in content:
            return Fault(number, "YAML does not take a no-break space (U+00A0) for a space; retype it")
    if "quoted scalar" in said and error.context_mark:
        return Fault(error.context_mark.line + 1, "a quote is not closed; add the closing one")
    remedy = "check the indentation, and quote values that hold any of * ? [ ] { } : #"
    return Fault(mark.line + 1, f"this is not valid YAML ({said}); {remedy}")
