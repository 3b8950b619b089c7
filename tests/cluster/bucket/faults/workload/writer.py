"""Writes the Drive at /workspace, which $DRIVE names."""

import os
import random
import shutil
import uuid

from . import forbidden, programs, records, rounds
from .rounds import POD, call, expect


def ledger(root):
    with records.opened(f"{root}/ledger", os.O_WRONLY | os.O_APPEND) as file:
        number = call(os.fstat, file).st_size // records.SIZE
        while True:
            number += 1
            record = records.encode(number, POD)
            records.write(f"{root}/receipt", record)
            call(os.rename, f"{root}/receipt", records.receipt(root, number))
            call(os.write, file, record)
            call(os.fsync, file)
            expect(call(os.fstat, file).st_size, number * records.SIZE, "the ledger's size")
            yield {"number": number}


def names(root):
    """Each of these calls fails if it is applied twice, as a resent request could be."""
    for left in os.listdir(f"{root}/scratch"):
        shutil.rmtree(f"{root}/scratch/{left}")
    while True:
        folder = f"{root}/scratch/{uuid.uuid4().hex}"
        call(os.mkdir, folder)
        records.write(f"{folder}/a", b"a", os.O_EXCL)
        call(os.link, f"{folder}/a", f"{folder}/b")
        call(os.rename, f"{folder}/a", f"{folder}/c")
        call(os.symlink, "c", f"{folder}/d")
        expect(sorted(call(os.listdir, folder)), ["b", "c", "d"], "a listing")
        for name in "bcd":
            call(os.unlink, f"{folder}/{name}")
        call(os.rmdir, folder)
        yield


def unlinked(root):
    content = bytearray(os.urandom(300_000))  # more than one chunk
    with records.opened(f"{root}/unlinked", os.O_RDWR | os.O_CREAT | os.O_TRUNC) as file:
        call(os.unlink, f"{root}/unlinked")
        written = 0
        while written < len(content):
            written += call(os.write, file, content[written:])
        while True:
            offset = random.randrange(0, len(content) - 64, 64)
            content[offset : offset + 64] = change = os.urandom(64)
            call(os.pwrite, file, change, offset)
            if os.environ.get("CACHED"):  # only then does the write cache say that a write has failed
                call(os.fsync, file)
            # Or the kernel would answer, whatever the worker has forgotten.
            os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
            expect(call(os.pread, file, len(content) + 1, 0), bytes(content), "the unlinked file")
            yield


PAUSES = {ledger: 0.2, names: 0.3, unlinked: 1, forbidden.denied: 0.5, programs.sqlite: 0.5, programs.git: 1}

if __name__ == "__main__":
    rounds.run({os.environ["DRIVE"]: "/workspace"}, PAUSES)
