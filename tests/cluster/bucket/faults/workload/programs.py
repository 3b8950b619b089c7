"""git and SQLite as tasks. Each round acknowledges one numbered commit or row."""

import contextlib
import glob
import os
import signal
import sqlite3
import subprocess

from . import records
from .rounds import POD, call

GIT_SETTINGS = "user.name=workload", "user.email=workload@localhost", "core.fsync=committed", "gc.auto=0"


def run_git(root, *arguments):
    settings = [word for each in (*GIT_SETTINGS, "maintenance.auto=false") for word in ("-c", each)]
    done = subprocess.run(
        ["git", "-C", f"{root}/repository", *settings, *arguments], capture_output=True, text=True
    )
    if done.returncode == -signal.SIGTERM:  # the Sandbox is being deleted
        os._exit(0)
    if done.returncode:
        raise RuntimeError(f"git {arguments[0]}: {done.stderr}{done.stdout}")
    return done.stdout


def git(root):
    folder = f"{root}/repository"
    # Left by a git that failed, or that ended with its pod.
    for lock in glob.glob(f"{folder}/.git/*.lock") + glob.glob(f"{folder}/.git/refs/heads/*.lock"):
        os.unlink(lock)
    number = int(run_git(root, "rev-list", "--count", "--all"))
    while True:
        number += 1
        records.write(f"{folder}/file", records.encode(number, POD))
        run_git(root, "add", "file")
        run_git(root, "commit", "--quiet", "--message", f"{number} {POD}")
        # git does not sync the rename that moves the branch.
        with records.opened(f"{folder}/.git/refs/heads") as heads:
            call(os.fsync, heads)
        yield {"number": number}


def database(root):
    return contextlib.closing(sqlite3.connect(f"{root}/database", isolation_level=None))


def sqlite(root):
    with database(root) as rows:
        rows.executescript("PRAGMA synchronous = FULL; PRAGMA wal_autocheckpoint = 40")
        while True:
            added = rows.execute("INSERT INTO rows (writer, filler) VALUES (?, randomblob(200))", (POD,))
            yield {"number": added.lastrowid}
