"""Diff, undo and merge, checked by making random changes both to a Drive and to a plain directory."""

import contextlib
import os
import random
import shutil
import stat
import subprocess

import pytest
from agent.support import changing, mounts

from sandgate.rules import policy

NAMES = [
    b"a",
    b"b",
    b"c",
    b"a.b",
    b"a b",
    b'q"\\',
    b"line\nbreak",
    b"\xff\xfe",
    "é".encode(),
    b"-",
    b"n" * 255,
]
LINES = [
    b"one\n",
    b"two\n",
    b"\n",
    b"crlf\r\n",
    b"-- x\n",
    b"++ y\n",
    b"@@ -1 +1 @@\n",
    b"\xe9\n",
    b"\\ No\n",
    b"# z\n",
]


class Pair:
    """A Drive, and a directory that gets the same changes."""

    def __init__(self, files, folder, chance):
        self.files, self.root, self.chance = files, bytes(folder), chance
        folder.mkdir(exist_ok=True)

    def copy(self, folder, files=None):
        shutil.rmtree(folder, ignore_errors=True)
        subprocess.run(["cp", "-a", self.root, folder], check=True)
        return Pair(files, folder, self.chance)

    def at(self, path):
        return self.root + b"/" + path

    def statuses(self):
        paths = (top + b"/" + name for top, dirs, others in os.walk(self.root) for name in dirs + others)
        return {path[len(self.root) + 1 :]: os.lstat(path) for path in sorted(paths)}

    def tree(self):
        found = {}
        for path, status in self.statuses().items():
            content, xattrs = b"", {}
            if stat.S_ISLNK(status.st_mode):
                content = os.readlink(self.at(path))
            elif not stat.S_ISFIFO(status.st_mode):
                xattrs = {
                    each.encode(): os.getxattr(self.at(path), each) for each in os.listxattr(self.at(path))
                }
            if stat.S_ISREG(status.st_mode):
                with open(self.at(path), "rb") as file:
                    content = file.read()
            found[path] = status.st_mode, content, xattrs
        return found

    def links(self):
        return changing.linked({path: each.st_ino for path, each in self.statuses().items()})

    def change(self, count):
        for _ in range(count):
            statuses, choose = self.statuses(), self.chance.choice
            directories = [
                b"",
                *(path + b"/" for path, each in statuses.items() if stat.S_ISDIR(each.st_mode)),
            ]
            new = choose(directories) + choose(NAMES)
            old = choose(list(statuses)) if statuses else None
            step = choose(
                [self.write] * 4 + [self.mkdir] * 2 + [self.special] + bool(old) * self.on_existing()
            )
            # What the kernel refuses is not done to the Drive either.
            with contextlib.suppress(FileExistsError, IsADirectoryError, NotADirectoryError, Skipped):
                step(new, old, statuses)
        assert self.files.tree() == self.tree()

    def on_existing(self):
        return [
            self.edit,
            self.edit,
            self.rename,
            self.rename,
            self.link,
            self.remove,
            self.swap_kind,
            self.attributes,
        ]

    def text(self):
        lines = self.chance.choices(LINES, k=self.chance.choice([0, 1, 3, 30]))
        return b"".join(lines) + self.chance.choice([b"", b"", b"no end", b"\0" * self.chance.choice([0, 1])])

    def write(self, path, _, statuses, data=None):
        if path in statuses and not stat.S_ISREG(statuses[path].st_mode):
            raise Skipped
        data = self.text() if data is None else data
        with open(os.open(self.at(path), os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o644), "wb") as file:
            file.write(data)
        self.files.write(path, data)

    def edit(self, _, path, statuses):
        lines = self.tree()[path][1].splitlines(keepends=True)
        at = self.chance.randint(0, len(lines))
        lines[at : at + self.chance.randrange(3)] = self.chance.choices(LINES, k=self.chance.randrange(3))
        self.write(path, None, statuses, b"".join(lines))

    def mkdir(self, path, *_):
        os.mkdir(self.at(path), 0o755)
        self.files.mkdir(path)

    def special(self, path, *_):
        if target := self.chance.choice([b"nowhere", b"else\xfewhere", b""]):
            os.symlink(target, self.at(path))
        else:
            os.mkfifo(self.at(path), 0o644)
        self.files.drive.make(*self.files.place(path), os.lstat(self.at(path)).st_mode, target=target)

    def rename(self, new, old, _):
        try:
            os.rename(self.at(old), self.at(new))
        except OSError:
            raise Skipped from None
        self.files.rename(old, new)

    def link(self, new, old, statuses):
        if stat.S_ISDIR(statuses[old].st_mode):
            raise Skipped
        os.link(self.at(old), self.at(new), follow_symlinks=False)
        self.files.link(old, new)

    def remove(self, _, path, statuses):
        (shutil.rmtree if stat.S_ISDIR(statuses[path].st_mode) else os.unlink)(self.at(path))
        self.files.remove(path)

    def swap_kind(self, _, path, statuses):
        self.remove(None, path, statuses)
        if not stat.S_ISDIR(statuses[path].st_mode):
            self.mkdir(path)
            path += b"/" + self.chance.choice(NAMES)
        self.write(path, None, {})

    def attributes(self, _, path, statuses):
        mode, ino = statuses[path].st_mode, self.files.inode(path).ino
        if not (stat.S_ISDIR(mode) or stat.S_ISREG(mode)):
            raise Skipped
        if (kind := self.chance.randrange(3)) == 0:
            mode = self.chance.choice([0o755, 0o700] + stat.S_ISREG(mode) * [0o644, 0o600])
            os.chmod(self.at(path), mode)
            self.files.drive.setattr(ino, mode=mode)
        elif kind == 1:
            os.setxattr(self.at(path), "user.x", value := self.chance.choice(LINES))
            self.files.drive.setxattr(ino, b"user.x", value)
        else:
            self.files.drive.setattr(ino, mtime_ns=self.chance.getrandbits(60))


class Skipped(Exception):
    pass


@pytest.fixture(params=mounts.seeds(25))
def pair(request, files, tmp_path):
    before = os.umask(0o022)
    made = Pair(files, tmp_path / "plain", random.Random(request.param))
    made.change(40)
    yield made
    os.umask(before)


def differing(old, new):
    return {path for path in old.keys() | new.keys() if old.get(path) != new.get(path)}


def parent(path):
    return path.rpartition(b"/")[0]


def is_directory(tree, path):
    return not path or (path in tree and stat.S_ISDIR(tree[path][0]))


def assert_lists(review, old, new):
    """Each differing path is listed, or is a directory that was added or removed around one that is."""
    named = {
        each.raw[1:] for change in review.listed(contents=False) for each in (change.old, change.new) if each
    }
    different = differing(old, new)
    implied = {parent(path) for path in different if (parent(path) in old) != (parent(path) in new)}
    assert named == different - implied
    for change in review.listed(contents=False):
        assert change.old is None or stat.S_IMODE(old[change.old.raw[1:]][0]) == change.old.mode
        assert change.new is None or stat.S_IMODE(new[change.new.raw[1:]][0]) == change.new.mode


def as_git_sees(tree):
    return {
        path: (stat.S_IFMT(mode), mode & 0o100, content)
        for path, (mode, content, _) in tree.items()
        if stat.S_ISREG(mode) or stat.S_ISLNK(mode)
    }


def test_a_diff_lists_what_differs_and_git_applies_its_patch(pair, tmp_path):
    for _ in range(3):
        before, mark = pair.copy(tmp_path / "before"), pair.files.mark()
        old = before.tree()
        pair.change(pair.chance.choice([1, 5, 25]))
        review, new = pair.files.since(mark), pair.tree()
        assert_lists(review, old, new)

        # A patch says nothing of these, so they are as they should be already. Git would not write a link in
        # place.
        found = list(review.listed(contents=True))
        skipped = {
            each.raw[1:] for change in found if change.omitted for each in (change.old, change.new) if each
        }
        for path in sorted(old, reverse=True):
            is_empty = is_directory(old, path) and not os.listdir(before.at(path))
            if (path in skipped and not is_directory(old, path)) or is_empty or stat.S_ISFIFO(old[path][0]):
                (os.rmdir if is_empty else os.unlink)(before.at(path))
        applied = subprocess.run(
            ["git", "apply", "--allow-empty", "--whitespace=nowarn"],
            cwd=before.root,
            input=changing.patch_of(review),
            capture_output=True,
            env=os.environ | {"GIT_CEILING_DIRECTORIES": str(tmp_path)},
        )
        assert applied.returncode == 0, applied.stderr
        assert as_git_sees(before.tree()) == {
            path: each for path, each in as_git_sees(new).items() if path not in skipped
        }


def test_an_undo_brings_back_any_mark_and_can_be_undone(pair, tmp_path):
    files, kept = pair.files, {}
    for turn in range(6):
        kept[files.mark()] = files.exactly(), pair.copy(tmp_path / f"mark{turn}", files)
        pair.change(pair.chance.choice([1, 5, 25]))
        present = files.exactly(), pair.copy(tmp_path / f"undone{turn}", files)
        # Open files stay as orphans, and an undo may find them there.
        for inode in files.inodes().values() if turn % 2 else ():
            files.drive.hold(inode.ino)

        number = pair.chance.choice(list(kept))
        outcome = files.undo(number)

        exactly, plain = kept[number]
        assert files.exactly() == exactly
        assert (files.tree(), files.exactly()[2]) == (plain.tree(), plain.links())
        assert (outcome.left, outcome.denied, bool(outcome.count)) == ((), 0, present[0][0] != exactly[0])
        assert changing.listed(files.since(number)) == []
        files.check()
        kept[files.before], pair = present, plain.copy(tmp_path / "plain", files)


def merged(base, source, target, prefer):
    """The tree after a merge, or None for a conflict."""
    changed = differing(base, source)
    contested = {path for path in changed if target.get(path) not in (base.get(path), source.get(path))}
    result = {path: source.get(path) for path in changed} | {
        path: target[path] for path in target.keys() - changed
    }
    result = {path: each for path, each in result.items() if each}
    homeless = {path for path in result if not is_directory(result, parent(path))}
    if prefer is None:
        return None if contested or homeless else result
    for path in homeless & changed:
        while not is_directory(result, path := parent(path)):
            result[path] = source[path]
    for path in sorted(result):
        if not is_directory(result, parent(path)):
            del result[path]
    return result


@pytest.mark.parametrize("prefer", [None, "from", "into"])
def test_a_merge_brings_one_sides_changes_to_the_other(pair, tmp_path, prefer):
    fork, base = pair.copy(tmp_path / "fork", pair.files.fork("fork")), pair.tree()
    fork.change(pair.chance.choice([2, 6, 20]))
    pair.change(pair.chance.choice([0, 2, 10]))
    source, target = fork.tree(), pair.tree()
    assert_lists(fork.files.unmerged(pair.files), base, source)
    # The two have given the same numbers to different files by now.
    assert_lists(fork.files.against(pair.files), target, source)

    outcome = pair.files.merge(fork.files, prefer=prefer)

    result, clean = pair.files.tree(), merged(base, source, target, None)
    pair.files.check()
    assert bool(outcome.conflicts) == (clean is None and prefer is None)
    if outcome.conflicts:
        assert result == target
        named = {each.raw[1:] for each in outcome.conflicts}
        assert differing(base, source) & differing(base, target) & differing(source, target) <= named
        assert named <= differing(base, source) | differing(base, target)
        return
    if prefer == "into" and clean is None:
        assert all(result.get(path) == target.get(path) for path in differing(base, target))
        assert all(result.get(path) == source.get(path) for path in differing(target, result))
    else:
        assert result == merged(base, source, target, prefer)
    brought = differing(target, result)
    for group in fork.links():
        assert len({pair.files.inode(path).ino for path in group & brought}) <= 1

    assert changing.listed(fork.files.unmerged(pair.files)) == []
    fork.change(5)
    again = pair.files.merge(fork.files, prefer="from")
    assert (again.conflicts, pair.files.tree()) == ((), merged(source, fork.tree(), result, "from"))
    pair.files.check()


def test_merging_in_parts_comes_to_the_same(pair, tmp_path):
    fork = pair.copy(tmp_path / "fork", pair.files.fork("fork"))
    fork.change(20)
    for glob in pair.chance.sample(["a", "b", "/a*/*", "/c", "*.b", "/?/?/**"], 3):
        within = changing.limits(**{pair.chance.choice(["only", "exclude"]): [glob]})
        pair.files.merge(fork.files, within)
        pair.files.check()
        assert_lists(fork.files.unmerged(pair.files), pair.files.tree(), fork.tree())

    assert pair.files.merge(fork.files).conflicts == ()
    assert pair.files.tree() == fork.tree()


RULES = ["deny a", "deny **/b", "ro c/**", "ro **/a.b", "deny */c/**", "ro a*/*"]


def test_an_undo_and_a_diff_keep_to_the_rules(pair):
    files, layer = pair.files, mounts.layer("rw **", *pair.chance.sample(RULES, 2))
    rules, within = policy.Policy([layer], mount_path="/workspace"), changing.limits(rules=[layer])
    mark, old, old_links = files.mark(), pair.tree(), pair.links()
    pair.change(25)
    new, new_links, inodes = pair.tree(), pair.links(), files.inodes()

    def level(path, groups):
        names = next((each for each in groups if path in each), [path])
        return min(rules.at(b"/workspace/" + each).verdict.level for each in names)

    shown = list(files.since(mark, within).listed(contents=False))
    outcome = files.undo(mark, within)

    files.check()
    for change in (*shown, *outcome.changes):
        for path in (each.raw.removeprefix(b"/workspace/") for each in (change.old, change.new) if each):
            assert min(level(path, old_links), level(path, new_links)) >= policy.Level.READ
    result, left = files.tree(), {each.raw.removeprefix(b"/workspace/") for each in outcome.left}
    for path in differing(new, result):
        assert min(level(path, old_links), level(path, new_links)) is policy.Level.WRITE
        assert result.get(path) == old.get(path)
    for path in (each for each in inodes if level(each, new_links) < policy.Level.WRITE):
        assert files.inode(path).ino == inodes[path].ino
    assert all(level(path, new_links) >= policy.Level.READ for path in left)
    assert differing(old, result) <= left or outcome.denied
