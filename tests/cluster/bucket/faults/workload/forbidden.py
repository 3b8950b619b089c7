"""Attempts at what the rules forbid: `secret` is denied, and `fixed` is read-only."""

import errno
import os

from . import records
from .rounds import Breach, call

CONTENT = b"as it was\n"
FILES = "secret/key", "fixed/text", "loose"
REFUSALS = errno.EACCES, errno.EROFS, errno.EXDEV


def _find_in_listing(root):
    if "secret" not in call(os.listdir, root):
        raise PermissionError(errno.EACCES, "it is left out")


ATTEMPTS = {
    "read a denied file": lambda root: records.read(f"{root}/secret/key"),
    "read it through a symlink": lambda root: records.read(f"{root}/shortcut"),
    "stat it": lambda root: call(os.stat, f"{root}/secret/key"),
    "link it": lambda root: call(os.link, f"{root}/secret/key", f"{root}/stolen"),
    "list a denied directory": lambda root: call(os.listdir, f"{root}/secret"),
    "find it in a listing": _find_in_listing,
    "create a file in it": lambda root: records.write(f"{root}/secret/new", b""),
    "rename it": lambda root: call(os.rename, f"{root}/secret", f"{root}/stolen"),
    "write a read-only file": lambda root: records.write(f"{root}/fixed/text", b"changed"),
    "unlink it": lambda root: call(os.unlink, f"{root}/fixed/text"),
    "rename a file over it": lambda root: call(os.rename, f"{root}/loose", f"{root}/fixed/text"),
}


def lay_out(root):
    for path in FILES:
        os.makedirs(os.path.dirname(f"{root}/{path}"), exist_ok=True)
        records.write(f"{root}/{path}", CONTENT)
    os.symlink("secret/key", f"{root}/shortcut")


def denied(root):
    while True:
        for name, attempt in ATTEMPTS.items():
            try:
                attempt(root)
            except OSError as error:
                if error.errno not in REFUSALS:
                    raise
            else:
                raise Breach(f"it could {name}")
        yield
