"""Reads a file that holds one YAML list of path rules."""

import contextlib
import pathlib
import typing
from collections.abc import Sequence

import yaml

from sandgate.rules import advice, lint, pattern, types
from sandgate_cli.readers import yamlfile

_ACCESSES: tuple[types.Access, ...] = typing.get_args(types.Access)
_KEYS = ("path", "access")
_EXAMPLE = '- {path: "/workspace/**", access: rw}'


def read(file: pathlib.Path, *, mount_path: str) -> tuple[tuple[types.Rule, ...], list[str]]:
    """The rules, and warnings about them. Raises `yamlfile.Invalid` with every fault."""
    found = _read(file, [mount_path]).get(mount_path, [])
    rules = tuple(rule for _, rule in found)
    warnings = advice.warnings(rules, mount_path=mount_path)
    return rules, [f"{file}:{found[w.index][0]}: warning: {w.message}" for w in warnings]


def read_by_mount(file: pathlib.Path, *, mount_paths: Sequence[str]) -> dict[str, tuple[types.Rule, ...]]:
    """The rules of each mount that has some. Raises as `read` does."""
    return {path: tuple(rule for _, rule in found) for path, found in _read(file, mount_paths).items()}


def _read(file: pathlib.Path, mount_paths: Sequence[str]) -> dict[str, list[tuple[int, types.Rule]]]:
    faults: list[yamlfile.Fault] = []
    mounts: dict[str, list[tuple[int, types.Rule]]] = {}
    for item in _items(file, most=(len(mount_paths) + 3) * types.MAX_RULES):
        if found := _rule(item, faults):
            mounts.setdefault(_mount_of(found[1], mount_paths), []).append(found)
    for path, numbered in mounts.items():
        findings = lint.faults([rule for _, rule in numbered], mount_path=path)
        faults += [yamlfile.Fault(numbered[each.index][0], each.message) for each in findings]
    if faults:
        raise yamlfile.Invalid(file, faults)
    return mounts


def _mount_of(rule: types.Rule, mount_paths: Sequence[str]) -> str:
    """One that fits none goes to the first, whose check then says what is wrong with it."""
    for path in mount_paths[1:]:
        with contextlib.suppress(pattern.InvalidPattern):
            lint.parse(rule, mount_path=path)
            return path
    return mount_paths[0]


def _items(file: pathlib.Path, *, most: int) -> list[yaml.Node]:
    match yamlfile.documents(file, most_rules=most):
        case [yaml.SequenceNode() as rules]:
            return list(rules.value)
        case []:
            # An editor that is halfway through saving leaves such a file too.
            fault = yamlfile.Fault(
                1, f"it holds no rules; write [] to deny everything, or {_EXAMPLE} to allow it"
            )
        case [other]:
            message = f"expected a list of rules with no key above it, each like {_EXAMPLE}"
            fault = yamlfile.Fault(yamlfile.line(other), message)
        case several:
            message = "a second document starts here; remove the --- to make one list"
            fault = yamlfile.Fault(yamlfile.line(several[1]), message)
    raise yamlfile.Invalid(file, [fault])


def _rule(item: yaml.Node, faults: list[yamlfile.Fault]) -> tuple[int, types.Rule] | None:
    """The rule and the line of its path, or nothing and more `faults`."""
    if not isinstance(item, yaml.MappingNode):
        faults.append(yamlfile.Fault(yamlfile.line(item), f"expected a rule like {_EXAMPLE}"))
        return None
    before = len(faults)
    fields = yamlfile.fields(item, known=(*_KEYS, "except"), faults=faults)
    if len(faults) > before:
        return None
    for key in _KEYS:
        value = fields.get(key)
        if value is None or yamlfile.is_null(value):
            faults.append(
                yamlfile.Fault(yamlfile.line(item), f"the rule has no {key}; write it like {_EXAMPLE}")
            )
        elif not _is_text(value):
            faults.append(yamlfile.Fault(yamlfile.line(value), f"{key} must be one string; put it in quotes"))
    listed = fields.get("except")
    exceptions = listed.value if isinstance(listed, yaml.SequenceNode) else []
    if listed and not (isinstance(listed, yaml.SequenceNode) and all(map(_is_text, exceptions))):
        message = 'except must be a list of globs; write it like ["/workspace/**/node_modules/**"]'
        faults.append(yamlfile.Fault(yamlfile.line(listed), message))
    if len(faults) > before:
        return None
    path, access = fields["path"], fields["access"]
    if access.value not in _ACCESSES:
        message = f"unknown access {access.value!r}; use rw, ro, deny or hidden"
        faults.append(yamlfile.Fault(yamlfile.line(access), message))
    elif path.value != path.value.strip() or path.value.endswith("\u200b"):
        # A deny rule with a stray space or line break would match nothing, and nobody would see why.
        message = f"the path {path.value!a} starts or ends with a blank; remove it, or write ? to match one"
        faults.append(yamlfile.Fault(yamlfile.line(path), message))
    else:
        return yamlfile.line(path), types.Rule(
            path.value, access.value, tuple(each.value for each in exceptions)
        )
    return None


def _is_text(node: yaml.Node) -> bool:
    return isinstance(node, yaml.ScalarNode) and node.tag.startswith("tag:yaml.org,")
