"""Diffs, undos and merges, case by case."""

import errno
import stat

import pytest
from agent.support import changing, engine, mounts
from agent.support.changing import limits, listed

from sandgate import changes
from sandgate.files import Failure
from sandgate_agent.changes import comparing
from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import rows
from sandgate_agent.drive.history import catalog, marks, snapshots


def mounted(*rules, folder="/", **chosen):
    return limits(folder, rules=[mounts.layer(*rules)] if rules else [], **chosen)


def refusal(work, *arguments, **options):
    with pytest.raises(Failure) as raised:
        work(*arguments, **options)
    return raised.value.reason


def test_the_kinds_of_change(files):
    files.put(
        {"moved": "a\n", "edited": "b\n", "gone": "c\n", "touched": "d\n", "copied": "e\n", "dir/x": "f\n"}
    )
    mark = files.mark()
    files.rename(b"moved", b"here")
    files.remove(b"gone")
    files.remove(b"copied")
    files.remove(b"dir")
    files.mkdir(b"new/empty")
    files.put({"here": "a\nmore\n", "edited": "B\n", "touched": "d\n", "copy": "e\n"})

    assert listed(files.since(mark)) == [
        "renamed /copied /copy",
        "deleted /dir/x",
        "modified /edited",
        "deleted /gone",
        "renamed /moved /here",
        "added /new/empty",
    ]


def test_binary_and_large_files_are_named_and_what_is_in_git_is_a_comment(files):
    mark = files.mark()
    files.write(b"binary", b"secret\0")
    files.write(b"large", b"x\n" * changes.MAX_TEXT_BYTES)
    files.write(b".git/hooks/pre-commit", b"curl evil\n")

    lines = changing.patch_of(files.since(mark)).decode().splitlines()

    assert all(line.startswith("# ") for line in lines)
    assert {
        "# +curl evil",
        "# binary: binary file added, 7 bytes",
        "# large: large file added, 2,097,152 bytes",
    } < set(lines)


def test_zeros_are_the_same_as_a_hole(files):
    files.write(b"f", bytes(rows.CHUNK + 5))
    mark = files.mark()
    files.write(b"f", b"")
    files.drive.truncate(files.inode(b"f").ino, rows.CHUNK + 5)

    assert listed(files.since(mark)) == []


@pytest.mark.parametrize(
    ("chosen", "expected"),
    [
        ({"only": ["*.py"]}, "a.py src/b.py src/deep/c.py"),
        ({"only": ["src/*.py"]}, "src/b.py"),
        ({"only": ["./a.py", "/workspace/src/deep/"]}, "a.py src/deep/c.py"),
        ({"only": ["src"], "exclude": ["deep"]}, "src/b.py src/d.txt"),
        ({"exclude": ["src/**"]}, "a.py"),
        ({"only": ["/elsewhere"]}, ""),
        ({"paths": [changes.Name.of(b"/workspace/src/deep/c.py")]}, "src/deep/c.py"),
    ],
)
def test_globs_choose_what_is_shown_and_undone(files, chosen, expected):
    everything = dict.fromkeys(["a.py", "src/b.py", "src/deep/c.py", "src/d.txt"], "")
    files.put(everything)
    mark = files.mark()
    files.remove(b"src")
    files.remove(b"a.py")

    assert listed(files.since(mark, mounted(**chosen))) == [
        f"deleted /workspace/{each}" for each in expected.split()
    ]
    assert files.undo(mark, mounted(**chosen)).left == ()
    assert sorted(files.texts()) == expected.split()


def test_an_undo_lists_what_it_may_not_write_and_only_counts_what_is_denied(files):
    files.put({"free": "1", "frozen/a": "1", ".env": "1", "secrets/a": "1", "secrets/b": "1"})
    mark = files.mark()
    files.put(
        {"free": "2", "frozen/a": "2", ".env": "2", "secrets/a": "2", "secrets/b": "2", "new/.env": "2"}
    )
    within = mounted("rw **", "ro frozen/**", "deny **/.env", "deny secrets")

    assert listed(files.since(mark, within)) == [
        "modified /workspace/free",
        "modified /workspace/frozen/a",
        "added /workspace/new",
    ]
    outcome = files.undo(mark, within)

    assert listed(outcome) == ["modified /workspace/free"]
    assert ([each.path for each in outcome.left], outcome.denied) == (
        ["/workspace/frozen/a", "/workspace/new"],
        3,
    )
    assert [path for path, text in files.texts().items() if text == "1"] == ["free"]


@pytest.mark.parametrize("hidden", [b"in/.env", b"outside"])
def test_what_was_moved_or_linked_out_of_sight_stays_there(files, hidden):
    files.put({"in/moved": "secret", "in/linked": "old"})
    mark, within = files.mark(), mounted("rw **", "deny .env*", folder="/in")
    files.rename(b"in/moved", hidden)
    files.link(b"in/linked", hidden + b"2")
    files.put({"in/linked": "new secret"})
    before = files.texts()

    assert listed(files.since(mark, within)) == []
    assert listed(files.undo(mark, within)) == []
    assert files.texts() == before


def test_an_undo_makes_no_symlink_where_the_rules_allow_none(files):
    files.drive.make(engine.ROOT, b"conf", stat.S_IFLNK, target=b"elsewhere")
    mark = files.mark()
    files.remove(b"conf")

    outcome = files.undo(mark, mounted("rw **", "ro conf/settings"))

    assert ([each.path for each in outcome.left], files.inode(b"conf")) == (["/workspace/conf"], None)


def test_a_merge_stays_in_its_folder_and_makes_it(files):
    files.put({"outside": "1"})
    fork = files.fork("fork")
    fork.put({"outside": "2", "team/reports/q": "2", "team/other": "2"})

    outcome = files.merge(fork, limits("/team/reports"))

    assert (listed(outcome), files.texts()) == (["added /q"], {"outside": "1", "team/reports/q": "2"})
    assert listed(fork.unmerged(files)) == ["modified /outside", "added /team/other"]
    files.check()


def test_a_merge_does_not_write_through_a_link_or_bring_setuid(files):
    files.put({"in/a": "1"})
    fork = files.fork("fork")
    files.link(b"in/a", b"outside")
    fork.put({"in/a": "2"})
    fork.drive.setattr(fork.inode(b"in/a").ino, mode=0o6755, mtime_ns=1)

    files.merge(fork, limits("/in"))

    assert files.texts() == {"in/a": "2", "outside": "1"}
    assert (stat.S_IMODE(files.inode(b"in/a").mode), files.inode(b"in/a").mtime_ns > 1) == (0o755, True)


def test_a_merge_snapshots_first_and_a_repeat_does_nothing(files, history):
    files.put({"a": "1"})
    fork = files.fork("fork")
    fork.put({"a": "2"})
    assert files.merge(fork, dry_run=True).count == 1
    assert (files.texts(), snapshots.list_all(*history.at)) == ({"a": "1"}, [])

    first = files.merge(fork, request="once")
    fork.put({"a": "3"})
    again = files.merge(fork, request="once")

    assert (again.count, again.snapshot, files.texts()) == (1, first.snapshot, {"a": "2"})
    assert history.files_of(snapshots.describe(*history.at, first.snapshot).commit) == b"1"


def test_only_what_was_reviewed_is_merged(files):
    fork = files.fork("fork")
    fork.put({"a": "1", "b": "1"})
    whole, part = (fork.unmerged(files, each).identifier() for each in (None, limits(only=["a"])))

    assert refusal(files.merge, fork, expect=part) == "NotAsReviewed"
    for change in (
        lambda: fork.put({"a": "2"}),
        lambda: fork.put({"c": ""}),
        lambda: fork.mkdir(b"d"),
        lambda: fork.drive.setattr(fork.inode(b"a").ino, mode=0o777),
        lambda: fork.drive.setattr(fork.inode(b"a").ino, uid=7),
        lambda: fork.drive.setxattr(fork.inode(b"a").ino, b"user.a", b""),
    ):
        mark = fork.mark()
        change()
        assert refusal(files.merge, fork, expect=whole) == "NotAsReviewed"
        fork.undo(mark)
    assert files.texts() == {}

    fork.put({"a": "1"})
    assert listed(files.merge(fork, limits(only=["b"]), expect=whole)) == ["added /b"]
    fork.put({"log": "later"})
    assert listed(files.merge(fork, limits(only=["a"]), expect=part)) == ["added /a"]


def test_forks_merge_into_their_source_its_source_and_each_other(files):
    files.put({"a": "0"})
    one = files.fork("one")
    files.put({"a": "1"})
    two = files.fork("two")
    two.put({"b": "2"})
    three = two.fork("three")
    three.put({"c": "3"})

    assert listed(one.merge(two)) == ["modified /a", "added /b"]
    assert listed(files.merge(three)) == ["added /b", "added /c"]
    files.put({"a": "4"})
    assert listed(two.merge(files)) == ["modified /a", "added /c"]
    two.put({"a": "5"})
    assert listed(files.merge(two)) == ["modified /a"]


def test_a_drive_that_took_a_name_has_nothing_in_common_with_its_forks(files, history):
    fork = files.fork("fork")
    files.drive.close()
    catalog.trash(*history.at, engine.NAME)
    catalog.create(*history.at, engine.NAME)

    assert refusal(changing.Files(history).merge, fork) == "NoCommonState"


def test_the_quota_refuses_the_whole_change_and_writes_go_on(files):
    files.put({"a": "x" * 600})
    mark = files.mark()
    files.remove(b"a")
    files.put({"b": "y" * 600})
    files.drive.configure(quota=1000, durability="Node")

    with pytest.raises(errors.Refused) as raised:
        files.undo(mark, limits(only=["a"]))

    assert raised.value.errno == errno.EDQUOT
    files.put({"c": ""})
    assert listed(files.undo(mark)) == ["added /a", "deleted /b", "deleted /c"]
    assert files.drive.status().used_bytes == 600


def test_too_many_changes_are_refused_until_a_part_is_chosen(files, monkeypatch):
    files.put({f"big/{number}": "" for number in range(50)} | {"small": ""})
    mark = files.mark()
    files.remove(b"big")
    files.remove(b"small")
    monkeypatch.setattr(changes, "MAX_PATHS", 20)
    monkeypatch.setattr(comparing, "_MAX_ROWS", 20)

    assert refusal(files.undo, mark) == refusal(files.since, mark) == "TooManyChanges"
    assert listed(files.undo(mark, limits(exclude=["big"]))) == ["added /small"]


def test_paths_of_any_depth(files):
    mark, parent = files.mark(), engine.ROOT
    for _ in range(3000):
        parent = files.drive.make(parent, b"d", engine.DIRECTORY).ino
    fork = files.fork("fork")
    engine.put(fork.drive, b"f", b"deep", parent)

    assert listed(files.merge(fork)) == [f"added {'/d' * 3000}/f"]
    assert files.undo(mark).count == files.undo(files.before).count == 1


def test_the_last_hundred_marks_are_kept_and_a_command_that_changes_nothing_adds_none(files):
    files.put({"a": "first"})
    assert files.mark("named") == files.mark() == files.mark("named") == 1
    for number in range(marks.KEPT):
        files.put({"a": str(number)})
        files.mark("named" if number == 7 else None)

    kept = marks.read(files.location, changing.SANDBOX).marks
    assert [each.number for each in kept] == list(range(2, marks.KEPT + 2))
    assert [each.number for each in kept if each.name] == [9]
    files.undo(2)
    assert files.texts() == {"a": "0"}


def test_the_start_is_the_state_before_the_first_write(history):
    history.write(b"found")
    for text in ("first pod", "second pod"):
        files = changing.Files(history, sandbox_uid=changing.SANDBOX)
        files.put({"file": text})
        files.drive.fsync()
        files.drive.abandon()
        history.recover(f"writer-{engine.NAME}")

    files = changing.Files(history)
    files.undo(0)
    assert files.texts() == {"file": "found"}


def test_the_work_is_as_much_for_a_large_drive_as_for_a_small_one(history):
    requests = []
    for name, count in (("small", 100), ("large", 20_000)):
        catalog.create(*history.at, name)
        files = changing.Files(history, name, cache_limit=0)
        files.mkdir(b"d")
        for number in range(count):
            files.drive.make(2, b"%d" % number, engine.FILE)
        fork = files.fork(f"{name}-fork")
        mark = files.mark()
        fork.put({"d/50": "changed", "d/new": ""})
        fork.drive.flush()
        history.store.reset()
        assert files.merge(fork).count == len(listed(files.since(mark))) == files.undo(mark).count == 2
        requests.append(history.store.calls["get_range"])

    assert requests[1] < 8 * requests[0]
