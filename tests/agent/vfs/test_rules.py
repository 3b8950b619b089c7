"""What the rules allow and refuse on a real mount. Everything here runs as root."""

import errno
import os
import stat

import pytest
from agent.support import mounts
from agent.support.mounts import EXCHANGE, put, refused

pytestmark = [pytest.mark.mount, pytest.mark.transports("pyfuse3", "write-cache")]


def test_denied_names_are_refused_whether_or_not_they_exist(worker, ws):
    put(ws, {".env": "secret", "a": ""})
    worker.rules("rw **", "deny **/.env", "deny missing")
    for name in (".env", "missing", "missing/beneath"):
        for attempt in (os.lstat, os.unlink, os.mkdir, open):
            with refused():
                attempt(ws / name)
    assert os.listdir(ws) == ["a"]


def test_a_directory_above_an_allowed_path_can_only_be_entered_and_listed(worker, ws):
    put(ws, {"a/b/file": "x", "a/other": "", "elsewhere/file": "", "c": "a file where a directory could be"})
    worker.rules("rw a/b/**", "rw c/d/**", "rw e/f/**")
    assert (os.listdir(ws), os.listdir(ws / "a")) == (["a"], ["b"])
    assert (ws / "a/b/file").read_text() == "x"
    for attempt, name in (
        (os.stat, "c"),
        (os.stat, "e"),
        (os.mkdir, "e"),
        (os.mkdir, "a/new"),
        (os.utime, "a"),
    ):
        with refused():
            attempt(ws / name)


def test_an_empty_list_of_rules_denies_everything(worker, ws):
    put(ws, {"a": ""})
    worker.rules()
    for attempt, path in ((os.listdir, ws), (os.stat, ws / "a"), (os.mkdir, ws / "b"), (os.utime, ws)):
        with refused():
            attempt(path)
    assert ws.is_dir()


def test_the_strictest_layer_wins(worker, ws):
    put(ws, {"a": "", "b": ""})
    worker.configure(layers=(mounts.layer("rw **", "ro a", name="template"), mounts.layer("rw a", "ro b")))
    for name, layer in (("a", "template"), ("b", "sandbox")):
        with refused():
            os.utime(ws / name)
        assert worker.records(path=f"/workspace/{name}", verdict="denied", layer=layer)


def test_a_protected_file_cannot_be_moved_out_nor_carried_by_its_parent(worker, ws):
    put(ws, {"app/conf/.env": "secret", "lib/deep/lock": "pinned"})
    worker.rules("rw **", "deny app/conf/.env", "ro lib/deep/lock")
    for source in ("app/conf/.env", "app/conf", "app", "lib/deep/lock", "lib/deep", "lib"):
        with refused():
            os.rename(ws / source, ws / "loose")
    assert sorted(os.listdir(ws)) == ["app", "lib"]


def test_nothing_prepared_lands_on_a_protected_name_or_its_missing_parent(worker, ws):
    put(ws, {"file": "", "prepared/hooks/run": "evil", "lock": "pinned"})
    os.symlink("prepared", ws / "symlink")
    worker.rules("rw **", "ro .git/hooks/**", "ro lock", "ro absent")
    for source, target in (("file", "lock"), ("file", "absent"), ("prepared", ".git"), ("symlink", ".git")):
        with refused():
            os.rename(ws / source, ws / target)
    for source, target in (("file", "absent"), ("symlink", ".git")):
        with refused():
            os.link(ws / source, ws / target, follow_symlinks=False)
    for target in ("absent", ".git"):
        with refused():
            os.symlink("prepared", ws / target)
    os.mkdir(ws / ".git")
    for one, other in (("file", "lock"), ("prepared", ".git"), ("symlink", ".git")):
        for pair in ((one, other), (other, one)):
            with refused():
                mounts.rename2(ws / pair[0], ws / pair[1], EXCHANGE)
    assert (os.listdir(ws / ".git"), (ws / "lock").read_text()) == ([], "pinned")


def test_a_symlink_cannot_ride_in_a_directory_to_where_a_rule_passes_through(worker, ws):
    os.mkdir(ws / "prepared")
    os.symlink("/tmp", ws / "prepared/b")
    worker.rules("rw **", "deny a/b/c")
    with refused():
        os.rename(ws / "prepared", ws / "a")


def test_a_symlink_grants_nothing(worker, ws):
    put(ws, {".env": "secret", "lock": "pinned"})
    worker.rules("rw **", "deny .env", "ro lock")
    os.symlink(".env", ws / "one")
    os.symlink("lock", ws / "two")
    with refused():
        (ws / "one").read_text()
    with refused():
        (ws / "two").write_text("changed")


def test_directories_that_hold_no_denied_file_can_be_moved(worker, ws):
    put(ws, {"build/a/b/out": "", "app/a/.env": ""})
    worker.rules("rw **", "deny **/.env")
    os.rename(ws / "build", ws / "dist")
    assert (ws / "dist/a/b/out").exists()
    with refused():
        os.rename(ws / "app", ws / "app2")


def test_a_large_directory_is_checked_to_its_last_entry(worker, ws):
    put(ws, {f"big/{number}": "" for number in range(2500)} | {"big/last.key": ""})
    worker.rules("rw **", "ro safe/*.key")
    with refused():
        os.rename(ws / "big", ws / "safe")
    os.unlink(ws / "big/last.key")
    os.rename(ws / "big", ws / "safe")


def test_a_moved_directory_is_judged_where_it_now_is(worker, ws):
    put(ws, {"a/deep/file": ""})
    worker.rules("rw **", "deny b/deep/key")
    assert not (ws / "a/deep/key").exists()
    os.rename(ws / "a", ws / "b")
    with refused():
        (ws / "b/deep/key").write_text("")
    mounts.eventually(lambda: mounts.errno_of(os.stat, ws / "b/deep/key") == errno.EACCES)


def test_a_hard_link_made_before_the_rule_has_the_strictest_access(start_worker):
    first = start_worker("first")
    ws = first.configure(drive=first.drive())
    put(ws, {"hidden/.env": "secret", "hidden/lock": "pinned"})
    os.link(ws / "hidden/.env", ws / "alias")
    os.link(ws / "hidden/lock", ws / "copy")
    first.release()

    # This worker has never been asked about the protected names.
    worker = start_worker("second")
    ws = worker.configure(drive=worker.drive(), layers=(mounts.layer("rw **", "deny **/.env", "ro **/lock"),))
    with refused():
        (ws / "alias").read_text()
    assert sorted(os.listdir(ws)) == ["copy", "hidden"]
    assert (ws / "copy").read_text() == "pinned"
    for attempt in (lambda p: p.write_text(""), lambda p: p.chmod(0o777), lambda p: p.rename(ws / "x")):
        with refused():
            attempt(ws / "copy")


def test_a_hard_link_from_ro_into_rw_is_exdev(worker, ws):
    put(ws, {"store/package": "x"})
    worker.rules("rw **", "ro store/**")
    with refused(errno.EXDEV):
        os.link(ws / "store/package", ws / "installed")
    assert worker.records(operation="link", verdict="denied", rule="/workspace/store/**")


def test_globs_bind_files_made_later_and_only_the_names_they_match(worker, ws):
    worker.rules("rw **", "deny **/*.env", "deny secrets/**")
    put(ws, {"secrets2/a": "", "new/dir/env": ""})
    for name in ("new/dir/prod.env", "new/.env", "secrets"):
        with refused():
            (ws / name).write_text("")


@pytest.mark.parametrize("stem", [b"two\nlines", b"[a]", b"\xff\xfe", b"*", b"a" * 251])
def test_odd_names_are_matched_as_bytes(worker, ws, stem):
    worker.rules("rw **", "deny *.key")
    os.mkdir(bytes(ws) + b"/" + stem)
    with refused():
        os.mkdir(bytes(ws) + b"/" + stem + b".key")
    assert os.listdir(bytes(ws)) == [stem]


def test_a_pattern_cannot_make_the_mount_backtrack(worker, ws):
    worker.rules("rw **", "deny " + "*a" * 100 + "b")
    os.mkdir(ws / ("a" * 255))
    with refused():
        os.mkdir(ws / ("a" * 254 + "b"))


CHANGES = {
    "open O_RDONLY|O_TRUNC": lambda path: os.close(os.open(path, os.O_RDONLY | os.O_TRUNC)),
    "open O_APPEND": lambda path: os.close(os.open(path, os.O_WRONLY | os.O_APPEND)),
    "truncate": lambda path: os.truncate(path, 0),
    "chmod": lambda path: os.chmod(path, 0o777),
    "chown": lambda path: os.chown(path, 1, 1),
    "utimes": lambda path: os.utime(path, (1, 1)),
    "setxattr": lambda path: os.setxattr(path, "user.note", b"changed"),
    "removexattr": lambda path: os.removexattr(path, "user.note"),
    "mknod": lambda path: os.mknod(f"{path}.fifo", stat.S_IFIFO),
    "rename": lambda path: os.rename(path, f"{path}.new"),
    "unlink": os.unlink,
}


def test_root_cannot_change_a_ro_file_in_any_way(worker, ws):
    put(ws, {"file": "kept"})
    os.setxattr(ws / "file", "user.note", b"kept")
    before = os.stat(ws / "file")
    worker.rules("ro **")
    outcomes = {name: mounts.errno_of(change, ws / "file") for name, change in CHANGES.items()}
    assert outcomes == dict.fromkeys(CHANGES, errno.EACCES)
    assert (os.stat(ws / "file"), (ws / "file").read_text()) == (before, "kept")
    assert os.getxattr(ws / "file", "user.note") == b"kept"


def test_every_change_through_a_reader_is_erofs(start_worker, worker, ws):
    put(ws, {"file": "kept"})
    worker.release()
    reader = start_worker("reader")
    view = reader.configure(drive=reader.drive(writable=False), layers=(mounts.layer("ro **"),))
    outcomes = {name: mounts.errno_of(change, view / "file") for name, change in CHANGES.items()}
    assert outcomes == dict.fromkeys(CHANGES, errno.EROFS)


@pytest.mark.parametrize("kind", ["file", "directory"])
def test_a_hidden_name_answers_alike_whether_or_not_it_exists(worker, ws, kind):
    put(ws, {"has/.env" + "/beneath" * (kind == "directory"): "secret", "has/a": "", "lacks/a": ""})
    worker.rules("rw **", "hidden **/.env")
    attempts = {
        **dict.fromkeys([os.lstat, os.listdir, os.readlink, os.rmdir, open], errno.ENOENT),
        **{change: errno.ENOENT for name, change in CHANGES.items() if name != "mknod"},
        lambda path: os.stat(path / "beneath"): errno.ENOENT,
        os.mkdir: errno.EACCES,
        lambda path: path.write_text(""): errno.EACCES,
        lambda path: os.symlink("a", path): errno.EACCES,
        lambda path: os.link(path.with_name("a"), path): errno.EACCES,
        lambda path: mounts.rename2(path.with_name("a"), path, mounts.NOREPLACE): errno.EACCES,
    }
    for folder in ("has", "lacks"):
        assert [mounts.errno_of(each, ws / folder / ".env") for each in attempts] == [*attempts.values()]
        assert os.listdir(ws / folder) == ["a"]
        assert worker.records(path=f"/workspace/{folder}/.env", verdict="denied", access="hidden")
    with refused():
        os.rename(ws / "has", ws / "moved")


def test_no_move_takes_a_denied_file_into_an_exception(worker, ws):
    put(ws, {"app/.env": "secret", "node_modules/dep/.env": "shipped"})
    worker.rules("rw **", "deny **/.env except **/node_modules/**")
    assert (ws / "node_modules/dep/.env").read_text() == "shipped"
    os.mkdir(ws / "other")
    for source, target in (
        ("app", "node_modules/app"),
        ("app", "other/node_modules"),
        ("node_modules/dep", "dep"),
    ):
        with refused():
            os.rename(ws / source, ws / target)
    os.symlink("../app", ws / "node_modules/link")
    with refused():
        (ws / "node_modules/link/.env").read_text()
