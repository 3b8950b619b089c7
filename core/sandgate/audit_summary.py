"""A run's audit records, condensed: its commands, the files that it changed, its denials and its hosts."""

import collections
from typing import Any

from sandgate import commands

_CHANGES = frozenset(
    (
        *("create", "mkdir", "symlink", "mknod", "link", "rename", "unlink", "rmdir"),
        *("write", "truncate", "chmod", "chown", "utimes", "setxattr", "removexattr"),
    )
)
_MANAGEMENT = frozenset(
    ("new", "fork", "edit", "pause", "resume", "restore", "upgrade", "delete", "undo", "merge")
)

Record = dict[str, Any]


class Summary:
    def __init__(self) -> None:
        self.first: str | None = None
        self.last: str | None = None
        # The record of each start, with how it ended.
        self.commands: list[dict[str, Any]] = []
        self.management: list[Record] = []
        self.changed: dict[str, set[str]] = collections.defaultdict(set)
        self.denials: collections.Counter[tuple[str, str]] = collections.Counter()
        self.hosts: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
        # Events of which the log has only a count.
        self.undetailed = 0
        self._running: dict[str, dict[str, Any]] = {}

    def add(self, record: Record) -> None:
        operation, count = record["operation"], record["count"]
        self.first, self.last = self.first or record["time"], record["time"]
        if record.get("summary"):
            self.undetailed += count
        elif record["verdict"] == "denied":
            subject = record.get("path") or record.get("object") or operation
            self.denials[subject, record.get("reason") or record.get("rule") or "no rule allows it"] += count
        elif operation in ("run", "exec") and record.get("label") not in commands.TRANSIENT_LABELS:
            self.commands.append(started := dict(record))
            self._running[record.get("commandId", "")] = started
        elif operation == "exit" and (started := self._running.pop(record.get("commandId") or "-", {})):
            started |= {key: record.get(key) for key in ("ending", "exitCode", "duration")}
        elif operation in _CHANGES and record.get("path"):
            moved = [record["target"]] if operation in ("rename", "link") and "target" in record else []
            for path in (record["path"], *moved):
                self.changed[path].add(operation)
        elif operation in ("connect", "request"):
            self.hosts[record["host"]][operation] += count
        elif operation in _MANAGEMENT:
            self.management.append(record)

    def document(self) -> dict[str, Any]:
        return {
            "from": self.first,
            "to": self.last,
            "commands": self.commands,
            "management": self.management,
            "filesChanged": {path: sorted(each) for path, each in sorted(self.changed.items())},
            "denials": [
                {"path": path, "why": why, "count": count}
                for (path, why), count in self.denials.most_common()
            ],
            "hosts": {
                host: {"connections": each["connect"], "requests": each["request"]}
                for host, each in sorted(self.hosts.items())
            },
            "undetailed": self.undetailed,
        }
