"""Gives new Drives their first content. It runs under no rules. usage: prepare ROOT..."""

import os
import sys
import tempfile

from . import forbidden, programs, records


def prepare(root):
    forbidden.lay_out(root)
    for folder in ("receipts", "repository", "scratch"):
        os.mkdir(f"{root}/{folder}")
    records.write(f"{root}/ledger", b"")
    programs.run_git(root, "init", "--quiet", "--template=")
    with programs.database(root) as rows:
        rows.executescript("""
            PRAGMA journal_mode = WAL;
            CREATE TABLE rows (number INTEGER PRIMARY KEY, writer, filler);
            CREATE INDEX fillers ON rows (filler);
        """)


def try_without_rules(root):
    """Each attempt has to succeed here, or its refusal later on would say nothing about the rules."""
    for attempt in forbidden.ATTEMPTS.values():
        with tempfile.TemporaryDirectory(dir=root) as folder:
            forbidden.lay_out(folder)
            attempt(folder)


if __name__ == "__main__":
    try_without_rules(sys.argv[1])
    for each in sys.argv[1:]:
        prepare(each)
