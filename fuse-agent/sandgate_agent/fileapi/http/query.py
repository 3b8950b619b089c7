"""A request's parameters, from its raw query and its headers."""

import difflib
import re
import stat
import urllib.parse
from collections.abc import Collection, Mapping

from sandgate_agent.fileapi import failures, paths, steps

ATTRIBUTES = "mode", "mtimeNs", "uid", "gid"
CONDITIONS = "ifMatch", "ifNoneMatch"
MAX_NUMBER = (1 << 63) - 1

# The operator's own parameter, and those that kubectl and its libraries add.
_IGNORED = frozenset({"labels", "timeout", "fieldManager", "fieldValidation", "pretty"})
_HEADERS = {"If-Match": "ifMatch", "If-None-Match": "ifNoneMatch"}
_MAX_ID = (1 << 32) - 2


class Query:
    """Checked access to the parameters. One that is not in `known` is refused, with a suggestion."""

    def __init__(self, raw: str, headers: Mapping[str, str], known: Collection[str]) -> None:
        self._values: dict[str, bytes] = {}
        for pair in filter(None, raw.split("&")):
            key, _, value = map(_unquote, pair.partition("="))
            self._add(key.decode(errors="replace"), value, known)
        for header, name in _HEADERS.items():
            if header in headers:
                if name not in known:
                    raise failures.bad_request(f"this operation is not conditional; remove {header}")
                self._add(name, headers[header].encode(errors="surrogateescape"), known)
        self.path = self.required_path("path")

    def get(self, name: str) -> bytes | None:
        return self._values.get(name)

    def required_path(self, name: str) -> paths.Path:
        if not self._values.get(name):
            raise failures.bad_request(f"{name} is missing; give it as in {name}=/reports/q4.csv")
        return paths.parse(self._values[name], name)

    def flag(self, name: str) -> bool:
        value = self._values.get(name, b"false")
        if value not in (b"true", b"false"):
            raise failures.bad_request(f"{name} is {failures.quoted(value)}; use true or false")
        return value == b"true"

    def number(self, name: str, low: int = 0, high: int = MAX_NUMBER) -> int | None:
        value = self._values.get(name)
        if value is None:
            return None
        if not re.fullmatch(rb"-?[0-9]{1,19}", value) or not low <= int(value) <= high:
            raise failures.bad_request(
                f"{name} is {failures.quoted(value)}; use a whole number from {low} to {high}"
            )
        return int(value)

    def upload_id(self) -> str:
        value = self._values.get("id", b"")
        if not re.fullmatch(rb"[A-Za-z0-9-]{8,64}", value):
            raise failures.bad_request(
                f"id is {failures.quoted(value)}; use 8 to 64 letters, digits and dashes"
            )
        return value.decode()

    def attributes(self, *, directory: bool = False) -> steps.Attributes:
        mode = None
        if (text := self._values.get("mode")) is not None:
            if not re.fullmatch(rb"0?[0-7]{1,4}", text):
                raise failures.bad_request(f"mode is {failures.quoted(text)}; write it in octal, as in 0644")
            if is_privileged(mode := int(text, 8), directory=directory):
                raise failures.bad_request(
                    f"mode {mode:04o} is setuid or setgid, which is refused; clear that bit"
                )
        uid, gid = self.number("uid", high=_MAX_ID), self.number("gid", high=_MAX_ID)
        return steps.Attributes(mode, uid, gid, self.number("mtimeNs", -MAX_NUMBER))

    def conditions(self) -> steps.Conditions:
        return steps.Conditions(*map(self._tags, CONDITIONS))

    def _tags(self, name: str) -> tuple[str, ...]:
        if name not in self._values:
            return ()
        # The quotes of an ETag are easily lost in a shell.
        tags = (tag.strip().strip('"') for tag in self._values[name].decode(errors="replace").split(","))
        return tuple(tag if tag == "*" else f'"{tag}"' for tag in tags)

    def _add(self, name: str, value: bytes, known: Collection[str]) -> None:
        if name in _IGNORED:
            return
        if name != "path" and name not in known:
            by_lower_case = {each.lower(): each for each in ("path", *known, "labels")}
            nearest = difflib.get_close_matches(name[:100].lower(), by_lower_case, n=1, cutoff=0.5)
            names = ", ".join(by_lower_case.values())
            remedy = f"did you mean {by_lower_case[nearest[0]]!r}?" if nearest else f"use one of {names}"
            raise failures.bad_request(f"unknown parameter {failures.quoted(name.encode())}; {remedy}")
        if self._values.setdefault(name, value) != value:
            raise failures.bad_request(f"{name} is given twice; give it once")


def is_privileged(mode: int, *, directory: bool) -> bool:
    """Whether the mode is setuid or setgid. A directory's setgid is harmless: it only passes on the group."""
    return bool(mode & (stat.S_ISUID if directory else stat.S_ISUID | stat.S_ISGID))


def _unquote(text: str) -> bytes:
    return urllib.parse.unquote_to_bytes(text.replace("+", " ").encode(errors="surrogateescape"))
