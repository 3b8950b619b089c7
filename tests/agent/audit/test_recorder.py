import datetime
import fcntl
import json
import pathlib
import resource
import signal
import sys

import msgspec
import pytest
from agent.support import mounts

from sandgate.rules import policy
from sandgate_agent.audit.record import appending, line_format, recorder
from sandgate_agent.audit.record.spec import AuditSpec


@pytest.fixture
def spec(tmp_path):
    return AuditSpec(file=str(tmp_path / "audit/log"), namespace="team", sandbox="box")


def test_the_agent_can_append_a_record_without_fuse(spec):
    script = f"""if 1:
        import sys; sys.modules["trio"] = None
        from sandgate_agent.audit.record.spec import AuditSpec
        from sandgate_agent.audit.record import recorder
        recorder.append({spec!r}, operation="exec", allowed=False, user="ada")
    """
    mounts.run(sys.executable, "-c", script)
    [record] = mounts.read_records(pathlib.Path(spec.file))
    assert (record["operation"], record["verdict"], record["user"]) == ("exec", "denied", "ada")


@pytest.mark.parametrize("text", ["plain", "\x7f", "\x1b[2J\n", 'é\u2028"\\', "\udcff", "%b %s"])
def test_any_text_is_one_printable_line_with_the_time_in_utc(spec, text):
    lines = line_format.Formatter(msgspec.structs.replace(spec, sandbox=text))
    before = datetime.datetime.now(datetime.UTC)
    line = lines.line({"path": text})
    after = datetime.datetime.now(datetime.UTC)

    record = json.loads(line)
    assert line.removesuffix(b"\n").decode("ascii").isprintable()
    assert before <= datetime.datetime.fromisoformat(record.pop("time")) <= after
    assert record == {"version": 1, "namespace": "team", "sandbox": text, "path": text, "count": 1}


def test_file_that_is_rotated_during_a_batch_is_let_go_at_its_end(spec, tmp_path):
    log = recorder.Recorder(request_flush=lambda: None)
    log.configure(spec)
    log.begin_batch()
    log.record("write", b"/first", policy.UNRESTRICTED, None, allowed=True)
    taken = pathlib.Path(spec.file).rename(tmp_path / "taken")
    with taken.open() as file:
        with pytest.raises(BlockingIOError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        log.record("write", b"/second", policy.UNRESTRICTED, None, allowed=True)
        log.end_batch()
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    log.record("write", b"/third", policy.UNRESTRICTED, None, allowed=True)
    log.flush()

    assert [each["path"] for each in mounts.read_records(taken)] == ["/first", "/second"]
    assert [each["path"] for each in mounts.read_records(pathlib.Path(spec.file))] == ["/third"]


def test_limit_binds_within_a_batch(spec):
    file = pathlib.Path(spec.file)
    file.parent.mkdir()
    file.with_name(appending.LIMIT_FILE).write_text("1")
    log = recorder.Recorder(request_flush=lambda: None)
    log.configure(spec)
    log.begin_batch()
    for number in range(5):
        log.record("write", b"/%d" % number, policy.UNRESTRICTED, None, allowed=True)
    log.flush()

    assert [(each["path"], each["count"]) for each in mounts.read_records(file)] == [("/0", 1), (None, 4)]


def test_records_that_cannot_be_written_are_kept_or_counted(spec, monkeypatch):
    monkeypatch.setattr(recorder, "MAX_BACKLOG_BYTES", 2000)
    monkeypatch.setattr(recorder.logger, "disabled", True)
    log = recorder.Recorder(request_flush=lambda: None)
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
