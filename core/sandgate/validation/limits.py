"""What is refused in a manifest, but not in an object that is stored already.

These checks came after the first release. They are kept out of the models, so that an object that is past
one of them still runs, pauses and is deleted.
"""

from collections.abc import Iterable, Iterator, Sequence

from sandgate.models.base import EnvVar, Resource
from sandgate.models.sandbox import Sandbox
from sandgate.models.template import SandboxTemplate
from sandgate.validation.problems import Problem

# For every list and mapping that has no lower limit.
MAX_ENTRIES = 1024
# Linux starts no program that has a longer argument or variable.
MAX_STRING_BYTES = (128 << 10) - 1
# For one `env` or `command`. A template's and a Sandbox's then fit in Linux's 2 MiB for all of them.
MAX_LIST_BYTES = 512 << 10
# Each checkpoint's description has a copy, and it is stored in an annotation.
MAX_ACCESS_BYTES = 32 << 10


def check(item: Resource, old: Resource | None = None) -> list[Problem]:
    """The limits that `item` is past, unless `old` was past them in just the same way."""
    found = list(_exceeded(item))
    before = set(_exceeded(old)) if found and old else set()
    return [each for each in found if each not in before]


def _exceeded(item: Resource) -> Iterator[Problem]:
    yield from _entries(item.metadata.labels, "metadata.labels")
    yield from _entries(item.to_json()["spec"], "spec")
    if isinstance(item, Sandbox):
        yield from _env(item.spec.env, "spec.env")
        size = len(item.spec.access.model_dump_json().encode()) if item.spec.access else 0
        if size > MAX_ACCESS_BYTES:
            yield Problem("spec.access", f"{_over(size, MAX_ACCESS_BYTES)}; invite a group instead")
    for index, workspace in enumerate(item.spec.workspaces if isinstance(item, SandboxTemplate) else ()):
        field = f"spec.workspaces[{index}]"
        yield from _env(workspace.env, f"{field}.env")
        yield from _strings(workspace.command, f"{field}.command", part="")
        if workspace.lockdown and workspace.restriction and workspace.restriction.lifetime == "ALWAYS":
            yield Problem(
                f"{field}.lockdown",
                "would never begin, since the restriction is ALWAYS; remove it, or use STARTUP",
            )


def _entries(value: object, field: str) -> Iterator[Problem]:
    if isinstance(value, list | dict) and len(value) > MAX_ENTRIES:
        yield Problem(field, f"has {len(value):,} entries and the limit is {MAX_ENTRIES:,}; remove some")
    elif isinstance(value, list):
        for index, each in enumerate(value):
            yield from _entries(each, f"{field}[{index}]")
    elif isinstance(value, dict):
        for key, each in value.items():
            yield from _entries(each, f"{field}.{key}")


def _env(env: Sequence[EnvVar], field: str) -> Iterator[Problem]:
    return _strings((f"{each.name}={each.value}" for each in env), field, part=".value")


def _strings(texts: Iterable[str], field: str, *, part: str) -> Iterator[Problem]:
    sizes, remedy = [len(each.encode(errors="replace")) for each in texts], "pass it in a file or a secret"
    for index, size in enumerate(sizes):
        if size > MAX_STRING_BYTES:
            yield Problem(f"{field}[{index}]{part}", f"{_over(size, MAX_STRING_BYTES)}; {remedy}")
    if sum(sizes) > MAX_LIST_BYTES:
        yield Problem(field, f"{_over(sum(sizes), MAX_LIST_BYTES)}; {remedy}")


def _over(size: int, limit: int) -> str:
    return f"takes {size:,} bytes and the limit is {limit:,}"
