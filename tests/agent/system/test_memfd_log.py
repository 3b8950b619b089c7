"""A memfd log holds whole entries, whenever its writer is killed."""

import os
import random
import subprocess
import sys
import time

import pytest

from sandgate_agent.system import memfd_log

COUNTING = """
import itertools, sys
from sandgate_agent.system import memfd_log
log = memfd_log.MemfdLog(int(sys.argv[1]))
first = max((int(entry) + 1 for entry in log.entries()), default=0)
for number in itertools.count(first):
    if number == first + 100:
        print(flush=True)
    log.append(b"%900d" % number)
    if number % 50 == 0:
        log.rewrite(list(log.entries())[-100:])
"""


@pytest.fixture
def fd():
    with open(os.memfd_create("log"), "rb") as file:
        yield file.fileno()


def test_entries_and_words_outlive_their_writer(fd):
    earlier, log = memfd_log.MemfdLog(fd), memfd_log.MemfdLog(fd)
    entries = [b"", b"one", bytes(range(256)) * 4000]
    for entry in entries:
        log.append(entry)
    log.words[3] = 2**64 - 1
    log.close()
    for reader in (earlier, memfd_log.MemfdLog(fd)):
        assert (list(reader.entries()), reader.words[3], reader.words[0]) == (entries, 2**64 - 1, 0)


@pytest.mark.parametrize("length", [1, 300, 50_000])
def test_a_rewrite_leaves_no_trace_of_what_it_replaced_and_no_growth(fd, length):
    log = memfd_log.MemfdLog(fd)
    for _ in range(100):
        log.append(b"secret" * 1000)
        log.rewrite([b"x" * length])
        assert b"sec" not in os.pread(fd, 1 << 20, 0)
    assert (list(log.entries()), log.size) == ([b"x" * length], length + 4)
    assert os.fstat(fd).st_size <= 1 << 18


def test_a_log_of_another_version_is_refused(fd):
    memfd_log.MemfdLog(fd).close()
    os.pwrite(fd, b"\x09", 4)
    with pytest.raises(ValueError, match="format version 9"):
        memfd_log.MemfdLog(fd)


def test_a_killed_writer_leaves_whole_entries_in_order(fd):
    randomness, numbers = random.Random(0), []
    for _ in range(15):
        command = [sys.executable, "-c", COUNTING, str(fd)]
        with subprocess.Popen(command, pass_fds=[fd], stdout=subprocess.PIPE) as writer:
            writer.stdout.readline()
            time.sleep(randomness.random() / 50)
            writer.kill()
        numbers = [int(entry) for entry in memfd_log.MemfdLog(fd).entries()]
        assert [number - numbers[0] for number in numbers] == list(range(len(numbers)))
    assert len(numbers) >= 100
