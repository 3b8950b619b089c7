"""Runs tasks for ever, and prints one JSON event for each round. A task is a generator of rounds."""

import errno
import json
import os
import socket
import threading
import time

POD = socket.gethostname()
_round = threading.local()


class Wrong(Exception):
    """A call succeeded, with an answer that it must not give."""


class Breach(Exception):
    """Something that the rules deny succeeded."""


def expect(found, expected, what):
    if found != expected:
        raise Wrong(f"{what} is {found!r:.100}, not {expected!r:.100}")


def call(function, *arguments):
    """Make a system call, and note how long it waited."""
    began = time.monotonic()
    try:
        return function(*arguments)
    finally:
        _round.waited = max(getattr(_round, "waited", 0), time.monotonic() - began)


def _emit(**event):
    # One write, so that the lines of two threads cannot mix.
    os.write(1, json.dumps({"pod": POD, "at": time.time()} | event).encode() + b"\n")


def _describe(error):
    if isinstance(error, Wrong | Breach):
        return {"kind": type(error).__name__.lower(), "detail": str(error)}
    name = errno.errorcode.get(getattr(error, "errno", None), type(error).__name__)
    return {"kind": "failed", "error": name, "detail": str(error)[:300]}


def _repeat(drive, task, root, pause):
    rounds = None
    while True:
        began, _round.waited = time.time(), 0
        try:
            rounds = rounds or task(root)
            facts = {"kind": "done"} | (next(rounds) or {})
        except Exception as error:
            rounds, facts = None, _describe(error)
        _emit(drive=drive, task=task.__name__, began=began, waited=round(_round.waited, 4), **facts)
        time.sleep(pause)


def run(roots, pauses):
    """Run each task on each Drive. `roots` gives the Drives' mount points."""
    _emit(kind="started", began=time.time())
    for drive, root in roots.items():
        for task, pause in pauses.items():
            threading.Thread(target=_repeat, args=(drive, task, root, pause)).start()
