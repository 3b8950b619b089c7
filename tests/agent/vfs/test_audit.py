import base64
import datetime
import os
import pathlib
import subprocess

import msgspec
import pytest
from agent.support import mounts
from agent.support.mounts import USER, put, refused

pytestmark = [pytest.mark.mount, pytest.mark.transports("pyfuse3")]


def test_a_denial_says_who_what_and_by_which_rule(worker, ws):
    worker.rules("rw **", "deny **/.env")
    pid = mounts.run("sh", "-c", "echo $$; exec cat .env", cwd=ws, user=USER, check=False).stdout
    [record] = worker.records(verdict="denied")
    assert datetime.datetime.fromisoformat(record.pop("time")).tzinfo == datetime.UTC
    assert record == {
        "version": 1,
        "namespace": "team",
        "sandbox": "pod",
        "path": "/workspace/.env",
        "operation": "lookup",
        "verdict": "denied",
        "rule": "/workspace/**/.env",
        "access": "deny",
        "layer": "sandbox",
        "uid": USER,
        "pid": int(pid),
        "command": "cat",
        "count": 1,
    }


def test_every_change_is_recorded(worker, ws):
    put(ws, {"d/a": "x"})
    os.truncate(ws / "d/a", 0)
    os.chmod(ws / "d/a", 0o600)
    os.chown(ws / "d/a", 1, 1)
    os.utime(ws / "d/a")
    os.setxattr(ws / "d/a", "user.a", b"")
    os.removexattr(ws / "d/a", "user.a")
    os.link(ws / "d/a", ws / "b")
    os.unlink(ws / "d/a")
    os.rmdir(ws / "d")
    os.rename(ws / "b", ws / "c")
    os.symlink("c", ws / "s")
    os.mkfifo(ws / "f")
    seen = [" ".join(filter(None, map(r.get, ("operation", "path", "target")))) for r in worker.records()]
    assert [line.replace("/workspace/", "") for line in seen] == [
        *("mkdir d", "create d/a", "write d/a", "truncate d/a", "chmod d/a", "chown d/a", "utimes d/a"),
        *("setxattr d/a", "removexattr d/a", "link d/a b", "unlink d/a", "rmdir d", "rename b c"),
        *("symlink s c", "mknod f"),
    ]


def test_a_write_is_attributed_to_whoever_opened_the_file(worker, ws):
    put(ws, {"log": ""})
    os.chmod(ws / "log", 0o666)
    with open(ws / "log", "ab", buffering=0) as mine:
        mounts.run("sh", "-c", "echo theirs >> log", cwd=ws, user=USER)
        mine.write(b"mine")
    theirs, ours = worker.records(operation="write")
    assert (theirs["uid"], theirs["command"], ours["uid"], ours["pid"]) == (USER, "sh", 0, os.getpid())


def test_repeats_are_merged_and_all_counted(worker, ws):
    worker.rules("rw **", "deny key")
    for _ in range(300):
        with refused():
            os.stat(ws / "key")
    mounts.eventually(lambda: sum(record["count"] for record in worker.records(verdict="denied")) == 300)
    assert len(worker.records(verdict="denied")) < 100


def test_odd_bytes_never_split_a_line(worker, ws):
    names = ['a\n{"verdict":"denied"}', "b\r\u2028\x85", os.fsdecode(b"c\xff")]
    put(ws, dict.fromkeys(names, ""))
    assert pathlib.Path(worker.audit.file).read_bytes().isascii()
    first, second, third = worker.records()
    assert [first["path"], second["path"]] == [f"/workspace/{name}" for name in names[:2]]
    assert (third["path"], base64.b64decode(third["pathBase64"])) == (
        r"/workspace/c\xff",
        b"/workspace/c\xff",
    )


def test_rule_changes_are_recorded_once_at_any_level(worker, ws):
    worker.audit = msgspec.structs.replace(worker.audit, level="Denials")
    worker.rules("rw **")
    worker.rules("rw **")
    put(ws, {"unrecorded": ""})
    worker.try_configure(layers=(mounts.layer("rw a/"),))
    applied, rejected = worker.records()
    assert (applied["operation"], applied["verdict"]) == ("rules", "allowed")
    assert applied["layers"] == {"sandbox": [{"path": "/workspace/**", "access": "rw"}]}
    assert (rejected["verdict"], "ends in a slash" in rejected["error"]) == ("denied", True)


@pytest.mark.transports
def test_a_write_is_attributed_to_whoever_made_it_and_not_to_whoever_opened_the_file(worker, ws):
    with open(ws / "file", "wb") as file:
        subprocess.run(["echo", "x"], stdout=file, check=True, user=mounts.USER)
    assert [(each["uid"], each["command"]) for each in worker.records(operation="write")] == [
        (mounts.USER, "echo")
    ]
