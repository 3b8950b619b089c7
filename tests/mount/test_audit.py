import base64
import datetime
import fcntl
import json
import os
import pathlib
import resource
import signal
import subprocess
import sys

import msgspec
import pytest
from mount import support
from mount.support import USER, put, refused

from sandgate.rules import policy
from sandgate_agent.fs import protocol
from sandgate_agent.fs.auditing import audit, auditfile, auditline


def test_a_denial_says_who_what_and_by_which_rule(worker, ws):
    worker.rules("rw **", "deny **/.env")
    pid = support.run("sh", "-c", "echo $$; exec cat .env", cwd=ws, user=USER, check=False).stdout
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


def test_a_write_is_put_down_to_whoever_opened_the_file(worker, ws):
    put(ws, {"log": ""})
    os.chmod(ws / "log", 0o666)
    with open(ws / "log", "ab", buffering=0) as mine:
        support.run("sh", "-c", "echo theirs >> log", cwd=ws, user=USER)
        mine.write(b"mine")
    theirs, ours = worker.records(operation="write")
    assert (theirs["uid"], theirs["command"], ours["uid"], ours["pid"]) == (USER, "sh", 0, os.getpid())


def test_repeats_are_merged_and_all_counted(worker, ws):
    worker.rules("rw **", "deny key")
    for _ in range(300):
        with refused():
            os.stat(ws / "key")
    support.eventually(lambda: sum(record["count"] for record in worker.records(verdict="denied")) == 300)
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
    worker.attempt(layers=(support.layer("rw a/"),))
    applied, rejected = worker.records()
    assert (applied["operation"], applied["verdict"]) == ("rules", "allowed")
    assert applied["layers"] == {"sandbox": [{"path": "/workspace/**", "access": "rw"}]}
    assert (rejected["verdict"], "ends in a slash" in rejected["error"]) == ("denied", True)


@pytest.fixture
def spec(tmp_path):
    return protocol.AuditSpec(file=str(tmp_path / "audit/log"), namespace="team", sandbox="box")


def test_the_agent_can_append_a_record_without_fuse(spec):
    script = f"""if 1:
        import sys; sys.modules["trio"] = None
        from sandgate_agent.fs.protocol import AuditSpec
        from sandgate_agent.fs.auditing import audit
        audit.append({spec!r}, operation="exec", allowed=False, user="ada")
    """
    support.run(sys.executable, "-c", script)
    [record] = support.read_records(pathlib.Path(spec.file))
    assert (record["operation"], record["verdict"], record["user"]) == ("exec", "denied", "ada")


@pytest.mark.parametrize("text", ["plain", "\x7f", "\x1b[2J\n", 'é\u2028"\\', "\udcff", "%b %s"])
def test_any_text_is_one_printable_line_with_the_time_in_utc(spec, text):
    lines = auditline.Format(msgspec.structs.replace(spec, sandbox=text))
    before = datetime.datetime.now(datetime.UTC)
    line = lines.line({"path": text})
    after = datetime.datetime.now(datetime.UTC)

    record = json.loads(line)
    assert line.removesuffix(b"\n").decode("ascii").isprintable()
    assert before <= datetime.datetime.fromisoformat(record.pop("time")) <= after
    assert record == {"version": 1, "namespace": "team", "sandbox": text, "path": text, "count": 1}


def test_file_that_is_taken_during_a_turn_is_let_go_at_its_end(spec, tmp_path):
    log = audit.Log(wake=lambda: None)
    log.configure(spec)
    log.begin_turn()
    log.record("write", b"/first", policy.UNRESTRICTED, None, allowed=True)
    taken = pathlib.Path(spec.file).rename(tmp_path / "taken")
    with taken.open() as file:
        with pytest.raises(BlockingIOError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        log.record("write", b"/second", policy.UNRESTRICTED, None, allowed=True)
        log.end_turn()
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    log.record("write", b"/third", policy.UNRESTRICTED, None, allowed=True)
    log.flush()

    assert [each["path"] for each in support.read_records(taken)] == ["/first", "/second"]
    assert [each["path"] for each in support.read_records(pathlib.Path(spec.file))] == ["/third"]


def test_limit_binds_within_a_turn(spec):
    file = pathlib.Path(spec.file)
    file.parent.mkdir()
    file.with_name(auditfile.LIMIT_FILE).write_text("1")
    log = audit.Log(wake=lambda: None)
    log.configure(spec)
    log.begin_turn()
    for number in range(5):
        log.record("write", b"/%d" % number, policy.UNRESTRICTED, None, allowed=True)
    log.flush()

    assert [(each["path"], each["count"]) for each in support.read_records(file)] == [("/0", 1), (None, 4)]


def test_records_that_cannot_be_written_are_kept_or_counted(spec, monkeypatch):
    monkeypatch.setattr(audit, "MAX_BACKLOG_BYTES", 2000)
    monkeypatch.setattr(audit.logger, "disabled", True)
    log = audit.Log(wake=lambda: None)
    log.configure(spec)
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (700, limits[1]))  # as a full disk, it cuts a line short
    try:
        for number in range(50):
            log.record("write", b"/%d" % number, policy.UNRESTRICTED, None, allowed=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert "cannot write audit records" in log.fault
    log.flush()
    lines = pathlib.Path(spec.file).read_bytes().splitlines()
    records = [msgspec.json.decode(line) for line in lines if line.endswith(b"}")]
    assert (len(lines) - len(records), log.fault) == (1, None)
    assert (records[-1]["summary"], sum(record["count"] for record in records)) == (True, 50)


def test_a_write_is_put_down_to_whoever_made_it_and_not_to_whoever_opened_the_file(worker, ws):
    with open(ws / "file", "wb") as file:
        subprocess.run(["echo", "x"], stdout=file, check=True, user=support.USER)
    assert [(each["uid"], each["command"]) for each in worker.records(operation="write")] == [
        (support.USER, "echo")
    ]
