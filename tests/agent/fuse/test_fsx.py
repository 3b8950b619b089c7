"""Random changes to one file's data, against the same changes on the local disk."""

import contextlib
import mmap
import os
import random

import pytest
from agent.support import mounts

from sandgate_agent.drive.format import rows

pytestmark = [pytest.mark.mount, pytest.mark.transports("write-cache")]

STEPS = 900
CHUNKS = 6


def write(fd, offset, data):
    return os.pwrite(fd, data, offset)


def read(fd, offset, data):
    return os.pread(fd, len(data), offset)


def truncate(fd, offset, data):
    os.ftruncate(fd, offset)


def allocate(fd, offset, data):
    mounts.fallocate(fd, data[0] % 2, offset, len(data))


def punch(fd, offset, data):
    mounts.fallocate(fd, mounts.PUNCH, offset, len(data))


def zero(fd, offset, data):
    mounts.fallocate(fd, mounts.ZERO | data[0] % 2, offset, len(data))


def read_around_holes(path):
    """As `cp` and `tar --sparse` do."""
    with open(path, "rb", 0) as file, contextlib.suppress(OSError):
        found, end = bytearray(os.fstat(fd := file.fileno()).st_size), 0
        while True:
            start = os.lseek(fd, end, os.SEEK_DATA)
            end = os.lseek(fd, start, os.SEEK_HOLE)
            found[start:end] = os.pread(fd, end - start, start)
    return found


def store(fd, offset, data):
    os.ftruncate(fd, max(os.fstat(fd).st_size, offset + len(data)))
    with mmap.mmap(fd, 0) as pages:
        pages[offset : offset + len(data)] = data
        if data[0] % 2:  # otherwise unmapping has to write them
            pages.flush()


def load(fd, offset, data):
    if not os.fstat(fd).st_size:
        return b""
    with mmap.mmap(fd, 0, prot=mmap.PROT_READ) as pages:
        return pages[offset : offset + len(data)]


def copy(fd, offset, data):
    end = os.fstat(fd).st_size
    return os.copy_file_range(fd, fd, len(data), offset, end) if end < CHUNKS * rows.CHUNK else None


def read_uncached(fd, offset, data):
    os.fsync(fd)
    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
    return os.pread(fd, os.fstat(fd).st_size + 1, 0)


OPERATIONS = [
    write,
    write,
    write,
    read,
    truncate,
    truncate,
    allocate,
    punch,
    zero,
    store,
    store,
    load,
    copy,
    read_uncached,
]


def near_an_edge(rng):
    unit = rng.choice([rows.CHUNK, rows.CHUNK, mmap.PAGESIZE, 1])
    return max(0, rng.randrange(0, CHUNKS * rows.CHUNK, unit) + rng.choice([0, 0, 1, -1, -100, -5000]))


@pytest.mark.parametrize("seed", mounts.seeds(1))
def test_data_is_the_same_as_on_the_local_disk(drive, local, seed):
    rng = random.Random(seed)
    (local / "file").touch()
    (drive.path / "file").touch()
    for _ in range(3):
        with open(local / "file", "r+b", 0) as disk, open(drive.path / "file", "r+b", 0) as mount:
            for step in range(STEPS // 3):
                operation, offset = rng.choice(OPERATIONS), near_an_edge(rng)
                size = rng.choice([1, 2, 100, 4096, 5001, rows.CHUNK, rng.randint(1, 2 * rows.CHUNK)])
                data = rng.randbytes(size) if rng.random() < 0.9 else bytes(size)
                expected, found = (
                    (operation(file.fileno(), offset, data), os.fstat(file.fileno()).st_size)
                    for file in (disk, mount)
                )
                same = found == expected  # pytest would take minutes to show the difference
                assert same, f"step {step}: {operation.__name__} of {size} bytes at {offset}"
                if rng.random() < 0.05:
                    drive.publish()
        blocks = os.stat(drive.path / "file").st_blocks
        same = read_around_holes(drive.path / "file") == (local / "file").read_bytes()
        assert same
        drive.move()
        same = (drive.path / "file").read_bytes() == (local / "file").read_bytes()
        assert same
        assert os.stat(drive.path / "file").st_blocks == blocks
