"""What is timed. Each returns evidence of its work, which must be the same on every file system.

It uses the standard library alone, so that it also runs in a Sandbox.
usage: workloads.py DIRECTORY INPUTS SCALE NAME...     prints {NAME: [seconds, evidence]}
"""

import concurrent.futures
import contextlib
import json
import os
import random
import sqlite3
import subprocess
import sys
import time
import zlib
from collections.abc import Callable

MIB, BLOCK = 1 << 20, 4096
NINE = "untar", "grep", "grep_again", "git_add", "git_status", "write_big", "read_big", "tiny_writes", "rm"
TOOLS = "pip_install", "npm_install"
OTHERS = (
    *("sqlite", "random_writes", "random_reads", "cached_reads"),
    *("creates", "stats", "removals", "four_clients"),
)
# Without the write cache, Sandgate checks each of these against the rules.
TINY_WRITES = "tiny_writes", "random_writes"

_QUIET = {
    "GIT_CONFIG_NOSYSTEM": "1",
    "GIT_CONFIG_GLOBAL": os.devnull,
    "PIP_CONFIG_FILE": os.devnull,
    "PIP_DISABLE_PIP_VERSION_CHECK": "1",
    "npm_config_update_notifier": "false",
}
_GREP = "grep -rc import {} | sort | cksum"


class Workloads:
    """They work in the current directory, each on what the earlier ones left. `_before_X` is not timed."""

    def __init__(self, inputs: str, scale: float) -> None:
        self._environment = os.environ | _QUIET | {"INPUTS": inputs}
        self._chance = random.Random(0)
        self._big_mib, self._files = round(256 * scale), round(30_000 * scale)
        self._noise = self._chance.randbytes(MIB)

    def untar(self) -> object:
        return self._sh('mkdir tree; tar -xf "$INPUTS/tree.tar" -C tree')

    def grep(self) -> object:
        return self._sh(_GREP.format("tree"))

    grep_again = grep

    def git_add(self) -> object:
        return self._sh("cd tree; git init -q; git add .; git ls-files --stage | cksum")

    def git_status(self) -> object:
        return self._sh("cd tree; git status --short | cksum")

    def write_big(self) -> object:
        """It does not compress, and no 4 KiB of it repeat."""
        block = bytearray(self._noise)
        with open("big", "wb", buffering=0) as file:
            for number in range(self._big_mib):
                block[::BLOCK] = bytes([number % 256]) * (MIB // BLOCK)
                block[1::BLOCK] = bytes([number // 256]) * (MIB // BLOCK)
                file.write(block)
            os.fsync(file.fileno())
            return file.tell()

    def read_big(self) -> object:
        return _read("big")

    def tiny_writes(self) -> object:
        with open("tiny", "wb", buffering=0) as file:
            for number in range(10_000):
                file.write(self._noise[number : number + BLOCK])
        return os.stat("tiny").st_size

    def rm(self) -> object:
        return self._sh("rm -r tree big tiny; ! test -e tree")

    def pip_install(self) -> object:
        pip = '"$INPUTS/venv/bin/pip" install -q --no-index --no-cache-dir --root-user-action=ignore'
        return self._sh(f"{pip} --prefix site \"$INPUTS\"/*.whl; find site -name '*.py' | wc -l")

    def npm_install(self) -> object:
        npm = "npm install --offline --no-audit --no-fund --silent --cache ../npm-cache"
        return self._sh(f'mkdir app; cd app; echo {{}} >package.json; {npm} "$INPUTS"/*.tgz; find . | wc -l')

    def sqlite(self) -> object:
        with contextlib.closing(sqlite3.connect("db", isolation_level=None)) as db:
            db.execute("create table notes (body)")
            for number in range(500):
                db.execute("insert into notes values (?)", [self._noise[number : number + 200]])
            return db.execute("select count(*) from notes").fetchone()[0]

    def _before_random_writes(self) -> None:
        with open("random", "wb", buffering=0) as file:
            file.write(self._chance.randbytes(64 * MIB))
            os.fsync(file.fileno())

    def random_writes(self) -> object:
        with open("random", "r+b", buffering=0) as file:
            for number, offset in enumerate(self._offsets()):
                os.pwrite(file.fileno(), self._noise[number : number + BLOCK], offset)
            os.fsync(file.fileno())
        return None  # the reads that follow are the evidence

    def _before_random_reads(self) -> None:
        with open("random", "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def random_reads(self) -> object:
        checksum = 0
        with open("random", "rb", buffering=0) as file:
            for offset in self._offsets():
                checksum = zlib.crc32(os.pread(file.fileno(), BLOCK, offset), checksum)
        return checksum

    def _before_cached_reads(self) -> None:
        _read("random")
        time.sleep(2)  # `read_big` shares the machine with the upload of its file, and this does not

    def cached_reads(self) -> object:
        return [_read("random") for _ in range(16)]

    def creates(self) -> object:
        os.mkdir("many")
        for number in range(self._files):
            os.close(os.open(f"many/{number}", os.O_CREAT | os.O_EXCL | os.O_WRONLY))
        return None

    def stats(self) -> object:
        return len({os.stat(f"many/{name}").st_ino for name in os.listdir("many")})

    def removals(self) -> object:
        for number in range(self._files):
            os.unlink(f"many/{number}")
        return os.listdir("many")

    def random_names(self) -> object:
        """Each falls anywhere in the directory's order, as in a cache that is keyed by hash."""
        os.mkdir("hashes")
        for _ in range(self._files):
            os.close(os.open(f"hashes/{self._chance.getrandbits(160):040x}", os.O_CREAT | os.O_WRONLY))
        return len(os.listdir("hashes"))

    def deep_path(self) -> object:
        """A step at a time, since the whole path may be too long for one call."""
        top = os.getcwd()
        for _ in range(self._files // 10):
            os.mkdir("d")
            os.chdir("d")
        os.chdir(top)
        return self._sh("find d | wc -l; rm -rf d")

    def spread(self) -> object:
        """Makes, reads and removes as many files as `creates`, but of 1 KiB and 30 to a directory."""
        for number in range(self._files):
            if number % 30 == 0:
                os.makedirs(folder := f"spread/{number // 900}/{number // 30}")
            with open(f"{folder}/{number}", "wb", buffering=0) as file:
                file.write(b"import" + self._noise[number : number + 1018])  # for grep to find
        return self._sh(f"{_GREP.format('spread')}; rm -r spread")

    def four_clients(self) -> object:
        script = f'mkdir {{0}}; tar -xf "$INPUTS/tree.tar" -C {{0}}; {_GREP.format("{0}")}; rm -r {{0}}'
        with concurrent.futures.ThreadPoolExecutor(4) as pool:
            return list(pool.map(self._sh, map(script.format, "abcd")))

    def _offsets(self) -> list[int]:
        return [BLOCK * self._chance.randrange(64 * MIB // BLOCK) for _ in range(5_000)]

    def _sh(self, script: str) -> str:
        command = ["bash", "-euo", "pipefail", "-c", script]
        return subprocess.run(
            command, env=self._environment, stdout=subprocess.PIPE, check=True
        ).stdout.decode()

    def run(self, name: str) -> tuple[float, object]:
        work: Callable[[], object] = getattr(self, name)
        getattr(self, f"_before_{name}", lambda: None)()
        start = time.perf_counter()
        evidence = work()
        return time.perf_counter() - start, evidence


def _read(path: str) -> int:
    block, sample = bytearray(MIB), 0
    with open(path, "rb", buffering=0) as file:
        while file.readinto(block):
            sample = zlib.crc32(block[:64], sample)
    return sample


if __name__ == "__main__":
    directory, inputs, scale, *names = sys.argv[1:]
    os.chdir(directory)
    workloads = Workloads(inputs, float(scale))
    json.dump({name: workloads.run(name) for name in names}, sys.stdout)
