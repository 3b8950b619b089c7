"""Finds the manifests in files and directories, and puts each of their problems at its line."""

import dataclasses
import os
import pathlib
from collections.abc import Iterator, Sequence
from typing import Literal

from sandgate import Error
from sandgate.validation import envelope, offline
from sandgate_cli.commands.check import document
from sandgate_cli.readers import yamlfile

_SUFFIXES = ".yaml", ".yml", ".json"
_NO_MANIFEST = "this is no manifest; give it apiVersion and kind, or remove a stray --- above it"


@dataclasses.dataclass(frozen=True)
class Finding:
    file: str
    line: int
    message: str
    field: str | None = None
    severity: Literal["fault", "warning"] = "fault"

    def __str__(self) -> str:
        mark = "warning" if self.severity == "warning" else None
        return ": ".join(filter(None, (f"{self.file}:{self.line}", mark, self.field, self.message)))


@dataclasses.dataclass
class Survey:
    checked: int = 0
    # Manifests of other kinds than Sandgate's.
    skipped: int = 0
    findings: list[Finding] = dataclasses.field(default_factory=list)


def of(arguments: Sequence[pathlib.Path], *, namespace: str, most_permissions: int) -> Survey:
    files = dict.fromkeys(file for each in arguments for file in _files(each))
    survey, ours = Survey(), []
    for file in files:
        name, faults = yamlfile.name_of(file), list[yamlfile.Fault]()
        for value in _manifests(file, faults, named=file in arguments):
            is_ours = envelope.is_ours(value.data)
            # A missing --- can hide one of ours in another kind.
            faults += value.all_faults() if is_ours else value.faults
            ours += [(name, value)] if is_ours else []
            survey.skipped += not is_ours
        survey.findings += [Finding(name, each.line, each.message) for each in dict.fromkeys(faults)]

    survey.checked = len(ours)
    manifests = [value.data for _, value in ours]
    verdicts = offline.check(manifests, namespace=namespace, most_permissions=most_permissions)
    survey.findings += [
        Finding(
            name, value.line_of(each.field), each.message, each.field, "warning" if each.warning else "fault"
        )
        for (name, value), problems in zip(ours, verdicts, strict=True)
        for each in problems
    ]
    order = {yamlfile.name_of(file): index for index, file in enumerate(files)}
    survey.findings.sort(key=lambda each: (order[each.file], each.line))
    return survey


def _files(argument: pathlib.Path) -> Iterator[pathlib.Path]:
    if argument == yamlfile.STDIN or not os.path.isdir(argument):
        yield argument
        return
    for parent, directories, names in os.walk(argument, onerror=_give_up):
        directories[:] = sorted(each for each in directories if not each.startswith("."))
        for name in sorted(names):
            if name.lower().endswith(_SUFFIXES) and not name.startswith("."):
                yield pathlib.Path(parent, name)


def _give_up(error: OSError) -> None:
    raise Error(f"cannot list {error.filename}: {error.strerror}; name the files instead")


def _manifests(file: pathlib.Path, faults: list[yamlfile.Fault], *, named: bool) -> list[document.Value]:
    values: list[document.Value] = []
    try:
        for node in yamlfile.documents(file):
            try:
                values += _unpacked(document.read(node))
            except document.TooLarge:
                message = "it is too large or too deep, or an alias refers to itself; split or flatten it"
                faults.append(yamlfile.Fault(yamlfile.line(node), message))
    except yamlfile.Invalid as error:
        faults += error.faults
    manifests = [each for each in values if _is_manifest(each)]
    # A directory may hold other YAML too, such as a chart's values.
    if named or manifests:
        faults += [yamlfile.Fault(each.line, _NO_MANIFEST) for each in values if not _is_manifest(each)]
    return manifests


def _is_manifest(value: document.Value) -> bool:
    return isinstance(value.data, dict) and any(key.lower() in ("apiversion", "kind") for key in value.data)


def _unpacked(value: document.Value) -> list[document.Value]:
    """As for kubectl, it is `items` that makes a list, however its kind is spelt."""
    items = value.children.get("items")
    if items and isinstance(items.data, list) and "spec" not in value.children and not value.faults:
        return [each for item in items.children.values() for each in _unpacked(item)]
    if isinstance(value.data, dict) and value.data.get("kind") == "List" and not value.faults:
        value.faults.append(yamlfile.Fault(value.line, "the List has no `items`; put its manifests there"))
    return [value]
