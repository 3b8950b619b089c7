"""Audit records, for people."""

import datetime
import json

from sandgate.client._text import Json
from sandgate.names import SESSION_PROGRAM
from sandgate_cli.output import commands, text

_SHOWN_VALUE = 200
_OF_COMMANDS = "run", "exit", "kill", "logs", "exec"
_OF_CHANGES = "diff", "mark", "undo", "merge", "result"


class Table:
    """It is printed as it grows, so a column can widen but never narrows."""

    def __init__(self, *, names: bool) -> None:
        self._names = names
        self.widths: dict[int, int] = {}

    def extend(self, records: list[Json]) -> str:
        rows = [] if self.widths else [["TIME", "SANDBOX", "VERDICT", "OPERATION", "WHO", "WHAT"]]
        for each in records:
            facts = each["sandbox"] or "-", each["verdict"], each["operation"]
            cells = local_time(each), *facts, who(each), what(each)
            rows.append([cell if cell.isprintable() else text.plain(cell) for cell in cells])
        for row in rows:
            if not self._names:
                del row[1]
            for index, cell in enumerate(row[:-1]):
                self.widths[index] = max(self.widths.get(index, 0), len(cell) + 3)
        return "\n".join(
            "".join(cell.ljust(self.widths.get(index, 0)) for index, cell in enumerate(row)) for row in rows
        )


def local_time(record: Json) -> str:
    return datetime.datetime.fromisoformat(record["time"]).astimezone().strftime("%Y-%m-%d %H:%M:%S")


def who(record: Json) -> str:
    if "user" in record:
        return str(record["user"])
    if "host" in record and "uid" not in record:
        return f"workspace {record.get('workspace') or '?'}"
    return f"{record.get('command') or '?'} (uid {record['uid']})" if "uid" in record else "-"


def what(record: Json) -> str:
    """The path or the command, how often, and for a denial why."""
    subject = "(paths not kept)" if record.get("summary") else record.get("path")
    parts = [subject, f"-> {record['target']}" if "target" in record else None]
    if record["operation"] in _OF_COMMANDS and not record.get("summary"):
        parts = _about_a_command(record)
    elif record["operation"] in _OF_CHANGES and not record.get("summary"):
        parts = _about_a_change(record)
    elif "object" in record:
        parts = _about_an_object(record)
    elif "host" in record:
        parts = _about_a_host(record)
    if record["count"] > 1:
        parts.append(f"x{record['count']:,}")
    if record["verdict"] == "denied" and (why := _why(record)):
        parts.append(f"[{why}]")
    if record["operation"] not in _OF_COMMANDS and "commandId" in record:
        parts.append(f"(command {record['commandId']})")
    return " ".join(filter(None, parts)) or "-"


def _why(record: Json) -> str | None:
    layer, rule = record.get("layer"), record.get("rule")
    if "reason" in record:
        return str(record["reason"])
    if layer and rule:
        return f"{layer}: {record['access']} {rule}"
    if layer:
        return "the Drive's grant" if layer == "drive" else f"{layer}: no rule matches"
    return rule or record.get("error")


def _about_a_command(record: Json) -> list[str | None]:
    id = record.get("commandId")
    if record["operation"] == "exit":
        ending = commands.ending(record.get("ending", "Exited"), record.get("exitCode"))
        return [id or "(an exec)", ending, f"after {commands.seconds(record.get('duration') or 0)}"]
    if record["operation"] == "logs" and id in (None, "-") and record["verdict"] == "allowed":
        return ["(the workspace's log)" if id else "(the list of commands)"]
    if record.get("argsWithheld"):
        return [id, "(arguments withheld)"]
    line = commands.line(
        record.get("args", ()), shell=record.get("shell", False), cut=record.get("argsCut", False)
    )
    return [
        id,
        line,
        f"(in {record['cwd']})" if record.get("cwd") and not _has_fixed_directory(record) else None,
    ]


def _about_a_change(record: Json) -> list[str | None]:
    if record["operation"] == "result":
        counts = (text.count(record[key], key[:-1]) for key in ("changes", "conflicts") if key in record)
        return [
            record.get("error") or ", ".join(counts),
            record.get("snapshot") and f"(before: {record['snapshot']})",
        ]
    words = {"mark": "mark", "from": "from", "to": "to", "prefer": "preferring"}
    stated = (f"{word} {record[key]}" for key, word in words.items() if record.get(key))
    return [*stated, record.get("before") and f"(before: mark {record['before']})"]


def _about_an_object(record: Json) -> list[str | None]:
    fields = record.get("fields", {}) if record["operation"] == "edit" else {}
    shown = ((key, json.dumps(value, separators=(",", ":"))) for key, value in fields.items())
    changes = (
        f"{key}={value if len(value) <= _SHOWN_VALUE else value[:_SHOWN_VALUE] + '...'}"
        for key, value in shown
    )
    words = {"from": "from", "snapshot": "to", "cause": "by"}
    return [
        record["object"],
        *(f"{word} {record[key]}" for key, word in words.items() if record.get(key)),
        *changes,
    ]


def _about_a_host(record: Json) -> list[str | None]:
    notes = {"address": "at {}", "credential": "with Secret {}", "error": "[failed: {}]"}
    return [
        record.get("method"),
        record["path"],
        *(form.format(record[key]) for key, form in notes.items() if key in record),
    ]


def _has_fixed_directory(record: Json) -> bool:
    return record.get("label") == "file" or SESSION_PROGRAM in record.get("args", ())[:1]
