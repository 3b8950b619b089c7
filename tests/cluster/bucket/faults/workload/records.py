"""Numbered records that name their writer's pod, and the files that hold them."""

import contextlib
import os

from .rounds import Wrong, call

SIZE = 128


def encode(number, writer):
    return f"{number} {writer}".ljust(SIZE - 1).encode() + b"\n"


def writers(content, first=1):
    """Who wrote each of these records, which have to be whole and in order."""
    found = []
    for number, offset in enumerate(range(0, len(content), SIZE), first):
        record = content[offset : offset + SIZE]
        writer = record.decode(errors="replace").partition(" ")[2].strip()
        if record != encode(number, writer):
            raise Wrong(f"record {number} is {record!r}")
        found.append(writer)
    return found


def receipt(root, number):
    """A copy of a record, in place before the record is appended. So a whole commit has both."""
    return f"{root}/receipts/{number:08}"


@contextlib.contextmanager
def opened(path, flags=os.O_RDONLY):
    descriptor = call(os.open, path, flags, 0o644)
    try:
        yield descriptor
    finally:
        call(os.close, descriptor)


def read(path):
    with opened(path) as file:
        return call(os.read, file, call(os.fstat, file).st_size + 1)


def write(path, content, flags=os.O_TRUNC):
    with opened(path, os.O_WRONLY | os.O_CREAT | flags) as file:
        call(os.write, file, content)
