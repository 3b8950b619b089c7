"""Programs that check every result, until the file STOP appears: `workload.py KIND DIRECTORY STOP`.

Each prints how many rounds it made, and the seconds that its slowest took.
"""

import ctypes
import mmap
import os
import sqlite3
import subprocess
import sys
import time

libc = ctypes.CDLL(None, use_errno=True)


def content(name):
    with open(name, "rb") as file:
        return file.read()


def appends():
    fd = os.open("log", os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_APPEND)
    number = 0
    while (yield):
        assert os.write(fd, b"%07d\n" % number) == 8
        os.fsync(fd)
        number += 1
    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
    assert content("log") == b"".join(b"%07d\n" % each for each in range(number))


def names():
    while (yield):
        os.mkdir("d")
        for name in ("d/a", "d/b"):
            with open(name, "xb") as file:
                file.write(name.encode())
        os.link("d/a", "hard")
        os.symlink("d/b", "soft")
        os.setxattr("hard", "user.once", b"", os.XATTR_CREATE)
        assert libc.renameat2(-100, b"d/a", -100, b"d/b", 2) == 0, ctypes.get_errno()
        os.rename("d", "e")
        listed = {entry.name: entry.inode() for entry in os.scandir("e")}
        assert listed["b"] == os.stat("hard").st_ino
        assert (content("e/a"), os.readlink("soft"), os.stat("hard").st_nlink) == (b"d/b", "d/b", 2)
        os.removexattr("hard", "user.once")
        os.rename("e/a", "e/b")
        for name in ("e/b", "hard", "soft"):
            os.unlink(name)
        os.rmdir("e")
        assert os.listdir() == []


def unlinked():
    fd, number = os.open("gone", os.O_RDWR | os.O_CREAT), 0
    os.unlink("gone")
    os.write(fd, b"first")
    while (yield):
        number += 1
        os.pwrite(fd, b"%09d" % number, 5)
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
        assert (os.pread(fd, 99, 0), os.fstat(fd).st_nlink) == (b"first%09d" % number, 0)
        time.sleep(0.002)


def listing():
    expected = [f"{number:0200d}" for number in range(300)]
    for name in expected:
        os.mknod(name)
    going = True
    while going:
        seen = []
        for entry in os.scandir():
            seen.append(entry.name)
            going = going and (yield)
            time.sleep(0.001)
        assert seen == expected


def mapping():
    fd, number = os.open("mapped", os.O_RDWR | os.O_CREAT), 0
    os.ftruncate(fd, 64 << 12)
    expected = bytearray(64 << 12)
    with mmap.mmap(fd, 0) as mapped:
        while (yield):
            number += 1
            at = number * 4099 % (len(expected) - 8)
            mapped[at : at + 8] = expected[at : at + 8] = number.to_bytes(8)
            mapped.flush()
    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
    assert content("mapped") == expected


def git():
    def run(*arguments):
        command = ["git", "-c", "user.name=a", "-c", "user.email=a@example.com", *arguments]
        return subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout

    run("init", "-q")
    number = 0
    while (yield):
        number += 1
        with open(f"file{number % 5}", "a") as file:
            file.write(f"{number}\n")
        run("add", ".")
        run("commit", "-qm", str(number))
    run("fsck", "--strict")
    assert (int(run("rev-list", "--count", "HEAD")), run("status", "--porcelain")) == (number, b"")


def sqlite():
    writer, reader = sqlite3.connect("db", isolation_level=None), sqlite3.connect("db")
    assert writer.execute("pragma journal_mode=wal").fetchone() == ("wal",)
    writer.execute("create table t (n integer primary key, text)")
    number = 0
    while (yield):
        number += 1
        writer.execute("insert into t values (?, ?)", (number, "x" * 999))
        assert reader.execute("select max(n) from t").fetchall() == [(number,)]
    assert reader.execute("pragma integrity_check").fetchall() == [("ok",)]
    assert reader.execute("select count(*) from t").fetchall() == [(number,)]


def denied():
    while (yield):
        try:
            os.close(os.open("../secret", os.O_RDONLY))
        except PermissionError:
            time.sleep(0.002)
        else:
            raise AssertionError("a denied file was opened")


KINDS = {each.__name__: each for each in (appends, names, unlinked, listing, mapping, git, sqlite, denied)}


def main(kind, directory, stop):
    os.mkdir(directory)
    os.chdir(directory)
    program, rounds, slowest = KINDS[kind](), 0, 0.0
    next(program)
    print(flush=True)
    while not rounds or not os.path.exists(stop):
        began = time.monotonic()
        program.send(True)
        rounds, slowest = rounds + 1, max(slowest, time.monotonic() - began)
    try:
        program.send(False)
    except StopIteration:
        print(rounds, round(slowest, 3))


if __name__ == "__main__":
    main(*sys.argv[1:])
