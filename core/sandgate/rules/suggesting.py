"""From the audit records of a run to a few rules that would have allowed it.

A `stat` that succeeds is not recorded, nor is a search for a file that is not there. So the unit is a
directory, and all else is `hidden`, which programs take for absent.
"""

import base64
import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from sandgate.rules import pattern
from sandgate.rules.types import Rule

# Rules and their exceptions together. Only a run that uses many directories at the mount's top needs more.
MOST_GLOBS = 19

_READS = "read", "readlink"
_ADDS = "create", "mkdir", "symlink", "mknod"
_CHANGES = (
    *_ADDS,
    *("link", "rename", "unlink", "rmdir"),
    *("write", "truncate", "chmod", "chown", "utimes", "setxattr", "removexattr"),
)
_UNUSED, _READ, _WRITE = range(3)
# What is left of a temporary name without its random end.
_STEM = re.compile(r".*[-.](?=.)|.{0,3}", re.DOTALL)


@dataclasses.dataclass
class _Directory:
    # What the run did to the names directly in it.
    use: int = _UNUSED
    made: bool = False
    gone: bool = False
    # One glob stands for all of it.
    whole: bool = False
    children: dict[str, "_Directory"] = dataclasses.field(default_factory=dict)

    def beneath(self) -> Iterator["_Directory"]:
        waiting = [self]
        while waiting:
            yield (found := waiting.pop())
            waiting += found.children.values()


class Run:
    """What a run did on one mount."""

    # Anything deeper counts as its ancestor's, whole.
    _DEPTH = 16

    def __init__(self, mount_path: str) -> None:
        self._mount, self._top = mount_path, _Directory()

    def add(self, record: Mapping[str, Any]) -> None:
        operation = record["operation"]
        if record["verdict"] != "allowed" or operation not in ("list", *_READS, *_CHANGES):
            return
        for field in ("path", "target") if operation in ("rename", "link") else ("path",):
            exact = record.get(f"{field}Base64")
            path = (
                base64.b64decode(exact).decode(errors="surrogateescape") if exact else record.get(field) or ""
            )
            if not f"{path}/".startswith(f"{self._mount}/"):
                continue
            names = path.removeprefix(self._mount).split("/")[1:]
            if operation == "list":
                self._use(names, _READ)
            elif operation in _READS:
                self._use(names[:-1], _READ)
            else:
                parent = self._use(names[:-1], _WRITE)
                known = parent.children.get(names[-1]) if names else None
                if operation == "mkdir":
                    made = self._use(names, _WRITE)
                    made.made, made.gone = True, False
                elif known and field == "path" and operation in ("rmdir", "rename"):
                    known.gone = True
                    if operation == "rename":
                        self._moved(record.get("target") or "")

    def rules(self, present: Sequence[Rule] = ()) -> list[Rule]:
        """Of the `present` rules, those that deny are kept."""
        kept, root = [each for each in present if each.denies], pattern.escape(self._mount)
        for each in self._top.beneath():
            for name, child in each.children.items():
                # Tools name what they keep in such a directory as they please.
                child.whole |= (
                    child.made or name.startswith(".") or sum(c.made for c in child.children.values()) > 1
                )
        while True:
            globs = dict(_globs(self._top, root))
            writable = [Rule(glob, "rw") for glob, use in globs.items() if use == _WRITE]
            if self._top.whole:
                return [*(writable or [Rule(f"{root}/**", "ro")]), *kept]
            size = 2 + len(globs) + len(writable) + sum(1 + len(each.exceptions) for each in kept)
            if size <= MOST_GLOBS or not self._widen_one():
                fence = Rule(f"{root}/**", "hidden", tuple(globs) or (root,))
                return list(dict.fromkeys([Rule(f"{root}/**", "ro"), *writable, fence, *kept]))

    def _moved(self, target: str) -> None:
        if target.startswith(f"{self._mount}/"):
            self._use(target.removeprefix(self._mount).split("/")[1:], _WRITE).made = True

    def _use(self, names: Sequence[str], use: int) -> _Directory:
        found = self._top
        for name in names[: self._DEPTH]:
            found = found.children.setdefault(name, _Directory())
        found.use = max(found.use, use)
        found.whole |= len(names) > self._DEPTH
        return found

    def _widen_one(self) -> bool:
        """Take as whole the deepest directories that would save a glob."""
        level, deepest = list(self._top.children.values()), list[_Directory]()
        while level := [each for each in level if not each.whole]:
            deepest = [each for each in level if len(list(_globs(each, ""))) > 1] or deepest
            level = [child for each in level for child in each.children.values()]
        # Many at once where there are many, or a large tree would take a round for each.
        for each in sorted(deepest, key=lambda each: -len(each.children))[
            : max(1, len(deepest) - MOST_GLOBS)
        ]:
            each.whole = True
        return bool(deepest)


def _globs(directory: _Directory, at: str) -> Iterator[tuple[str, int]]:
    if directory.whole:
        yield f"{at}/**", max(each.use for each in directory.beneath())
        return
    if directory.use:
        yield f"{at}/*", directory.use
    for name, child in sorted(directory.children.items()):
        stem = _STEM.match(name)
        glob = f"{_glob(stem[0])}*" if stem and child.made and child.gone else _glob(name)
        yield from _globs(child, f"{at}/{glob}")


def _glob(name: str) -> str:
    """A pattern is text, so `?` stands for each byte that is not."""
    return re.sub("[\udc80-\udcff]", "?", pattern.escape(name))
