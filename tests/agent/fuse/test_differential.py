"""Random system calls, by several users, have the same outcome on a Drive as on the local disk.

Three things that `stat` says are not compared, because each file system has its own: a directory's size,
`st_blocks` and `st_blksize`. The local disk is mounted `noatime`. The differences that these calls can meet
are in `_is_idle_setgid` and `_only_clears_special_bits`; test_differences.py has the calls that are left
out, and what they do instead.
"""

import os
import random
import stat

import pytest
from agent.support import mounts, syscalls

pytestmark = pytest.mark.mount

STEPS = 1000
STEPS_PER_NODE = 500
STEPS_PER_CONTENT_CHECK = 100
TIMES = ("st_atime_ns", "st_mtime_ns", "st_ctime_ns")
FIELDS = ("st_mode", "st_uid", "st_gid", "st_nlink", "st_rdev", "st_size", "st_ino", "st_blocks", *TIMES)
CHOSEN_TIMES = {seconds * 10**9 + nanoseconds for seconds, nanoseconds in syscalls.TIMES}
CLEARS_SETGID = {"open", "append", "pwrite", "truncate", "ftruncate", "fallocate", "chown", "fchown"}


def walk(side, prefix=""):
    for entry in sorted(os.scandir(side.at(prefix)), key=lambda entry: entry.name):
        assert entry.inode() == entry.stat(follow_symlinks=False).st_ino
        yield prefix + entry.name
        if entry.is_dir(follow_symlinks=False):
            yield from walk(side, f"{prefix}{entry.name}/")


def stats(side, paths):
    """By path or slot. Nothing is listed, since that would refresh what the kernel has cached."""
    found = {path: os.lstat(side.at(path)) for path in ("", *paths)}
    found |= {slot: os.fstat(fd) for slot, fd in sorted(side.fds.items())}
    return {key: {field: getattr(facts, field) for field in FIELDS} for key, facts in found.items()}


def comparable(before, after):
    """Inode numbers become the name that the inode had, and the present becomes whether a time moved."""
    earlier = {facts["st_ino"]: (key, facts) for key, facts in before.items()}
    first_names, result = {}, {}
    for key, facts in after.items():
        was_called, old = earlier.get(facts["st_ino"], (None, {}))
        result[key] = shown = facts | {"st_ino": (was_called, first_names.setdefault(facts["st_ino"], key))}
        del shown["st_blocks"]
        if stat.S_ISDIR(facts["st_mode"]):
            del shown["st_size"]
        shown["st_mode"] = oct(facts["st_mode"])
        for field in TIMES:
            if facts[field] not in CHOSEN_TIMES:
                shown[field] = "stayed" if facts[field] == old.get(field) else "moved"
    return result


def contents(side):
    found = {}
    for path in walk(side):
        at = side.at(path)
        names = os.listxattr(at, follow_symlinks=False)
        found[path] = [{name: os.getxattr(at, name) for name in names if name.startswith("user.")}]
        if os.path.islink(at):
            found[path].append(os.readlink(at))
        elif os.path.isfile(at):
            with open(at, "rb") as file:
                found[path].append(file.read())
    return found


def _is_idle_setgid(mode):
    """Linux 6.2 and later clear setgid from a file that its group cannot execute, where the bit grants
    nothing, if someone outside that group changes it. FUSE does not pass that on.
    """
    return mode & 0o2010 == 0o2000 and not stat.S_ISDIR(mode)


def _excuse_setgid(side, expected, found):
    for key in expected:
        mode = found[key]["st_mode"]
        if _is_idle_setgid(mode) and expected[key]["st_mode"] == mode ^ 0o2000:
            os.chmod(side.fds[key] if isinstance(key, int) else side.at(key), stat.S_IMODE(mode) ^ 0o2000)


def _only_clears_special_bits(side, call):
    """The disk refuses a stranger's `chown(-1, -1)` for their sake. A Drive lets it do nothing."""
    if call[0] not in ("chown", "fchown") or call[2:] != (-1, -1):
        return False
    try:
        facts = os.fstat(side.fds[call[1]]) if call[0] == "fchown" else os.lstat(side.at(call[1]))
    except OSError:
        return False
    return bool(facts.st_mode & 0o6000) and not stat.S_ISDIR(facts.st_mode)


@pytest.mark.parametrize("seed", mounts.seeds(2))
def test_a_drive_answers_as_the_local_disk_does(drive, local, seed):
    rng = random.Random(seed)
    sides = disk, mount = syscalls.ComparedTree(local / "top"), syscalls.ComparedTree(drive.path / "top")
    paths = []
    before = [stats(side, paths) for side in sides]
    try:
        for step in range(1, STEPS + 1):
            kinds = {path: stat.S_IFMT(before[0][path]["st_mode"]) for path in paths}
            call = syscalls.choose(rng, kinds, sorted(disk.fds))
            caller, umask = rng.choice(syscalls.CALLERS), rng.choice([0, 0, 0o022, 0o077])
            if _only_clears_special_bits(disk, call):
                caller = syscalls.ROOT
            context = f"step {step}: {caller} calls {[repr(part)[:40] for part in call]}"
            mounts.next_tick()
            with syscalls.acting_as(caller, umask):
                expected, found = (side.attempt(*call) for side in sides)
            assert found == expected, context

            paths = list(walk(disk))
            after = [stats(side, paths) for side in sides]
            if call[0] in CLEARS_SETGID and caller != syscalls.ROOT and after[0].keys() == after[1].keys():
                _excuse_setgid(mount, *after)
                after[1] = stats(mount, paths)
            expected, found = map(comparable, before, after)
            for key in expected:
                assert found[key] == expected[key], f"{context}; {key!r:.40} was {before[0].get(key)}"
            before = after

            if step % STEPS_PER_CONTENT_CHECK == 0:
                assert contents(mount) == contents(disk), context
            if step % STEPS_PER_NODE == 0:
                for side in sides:
                    side.close_all()
                before = [stats(side, paths) for side in sides]
                drive.move()
                assert stats(mount, paths) == before[1], context
                assert contents(mount) == contents(disk), context
    finally:
        for side in sides:
            side.close_all()
