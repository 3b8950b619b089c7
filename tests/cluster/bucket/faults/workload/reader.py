"""Follows the Drives that are mounted in /read, and says what it saw published."""

import os

from . import forbidden, records, rounds
from .rounds import Wrong, call, expect


def follow(root):
    with records.opened(f"{root}/ledger") as file:
        count = call(os.fstat, file).st_size // records.SIZE
        while True:
            size = call(os.fstat, file).st_size
            if size < count * records.SIZE:
                raise Wrong(f"the ledger went back from {count} records to {size} bytes")
            offset = count * records.SIZE
            seen = records.writers(call(os.pread, file, size - offset, offset), count + 1)
            for writer in seen:
                count += 1
                # A name that was never looked up, so the kernel cannot answer from an earlier commit.
                try:
                    copy = records.read(records.receipt(root, count))
                except FileNotFoundError:
                    raise Wrong(f"record {count} came without its receipt") from None
                expect(copy, records.encode(count, writer), f"receipt {count}")
            yield {"number": count, "seen": seen}


PAUSES = {follow: 0.3, forbidden.denied: 1}

if __name__ == "__main__":
    rounds.run({drive: f"/read/{drive}" for drive in os.listdir("/read")}, PAUSES)
