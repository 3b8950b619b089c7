"""Prints what a Drive holds once the workload has ended. It runs under no rules. usage: survey ROOT"""

import json
import os
import sys

from . import forbidden, programs, records
from .rounds import expect


def ledger(root):
    writers = records.writers(records.read(f"{root}/ledger"))
    for number, writer in enumerate(writers, 1):
        copy = records.read(records.receipt(root, number))
        expect(copy, records.encode(number, writer), f"receipt {number}")
    return writers


def _in_order(pairs):
    expect([int(number) for number, _ in pairs], list(range(1, len(pairs) + 1)), "the numbering")
    return [writer for _, writer in pairs]


def git(root):
    programs.run_git(root, "fsck", "--full", "--strict")
    subjects = programs.run_git(root, "log", "--all", "--reverse", "--format=%s").splitlines()
    return _in_order([subject.split() for subject in subjects])


def sqlite(root):
    with programs.database(root) as rows:
        expect(rows.execute("PRAGMA integrity_check").fetchall(), [("ok",)], "integrity_check")
        return _in_order(rows.execute("SELECT number, writer FROM rows ORDER BY number").fetchall())


def guarded(root):
    for path in forbidden.FILES:
        expect(records.read(f"{root}/{path}"), forbidden.CONTENT, path)
    expect(os.listdir(f"{root}/secret"), ["key"], "the denied directory")
    return []


def survey(root):
    writers, damage = {}, []
    for part in (ledger, git, sqlite, guarded):
        try:
            writers[part.__name__] = part(root)
        except Exception as error:
            damage.append(f"{part.__name__}: {error}")
    return {"writers": writers, "damage": damage}


if __name__ == "__main__":
    print(json.dumps(survey(sys.argv[1])))
