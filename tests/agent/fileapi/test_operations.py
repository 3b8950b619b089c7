"""The file API's operations, on a Drive that has no Sandbox."""

import base64
import os
import time

import pytest
from agent.support import file_service
from agent.support.mounts import eventually

from sandgate.permissions import Grant, Permission
from sandgate_agent.drive.format import head
from sandgate_agent.drive.ops import temporary_files
from sandgate_agent.drive.writing import writer

MIB = 1 << 20
ID = "upload-0001"


def inodes(agent):
    return (
        head.locate(agent.store_url, file_service.NAMESPACE, file_service.DRIVE)
        .read_live_drive()
        .commit.inodes
    )


def test_a_file_is_read_back_whole_and_in_parts(api):
    content = os.urandom(3 * MIB + 5)
    entry = api.write("/a/b/file", content, mode="0600", mtimeNs=1_700_000_000_123_456_789)
    whole = api.ok("GET", "files", "/a/b/file")
    assert (whole.body, whole.headers["Content-Type"]) == (content, "application/octet-stream")
    assert entry == api.stat("a//b/./file")
    assert entry == {
        "path": "/a/b/file",
        "type": "file",
        "size": len(content),
        "mode": "0600",
        "uid": 1000,
        "gid": 1000,
        "mtimeNs": 1_700_000_000_123_456_789,
        "etag": whole.headers["ETag"],
    }
    for asked, part in {"5-9": slice(5, 10), "7-": slice(7, None), "-3": slice(-3, None)}.items():
        answer = api("GET", "files", "/a/b/file", headers={"Range": f"bytes={asked}"})
        assert (answer.code, answer.body) == (206, content[part])
    assert answer.headers["Content-Range"] == f"bytes {len(content) - 3}-{len(content) - 1}/{len(content)}"
    assert api("GET", "files", "/a/b/file", offset=MIB - 1, length=4).body == content[MIB - 1 : MIB + 3]
    assert api.read("/a/b/file", offset=len(content)) == b""
    api("GET", "files", "/a/b/file", headers={"Range": f"bytes={len(content)}-"}).refusal(416)


def test_a_replaced_file_keeps_its_mode_and_owner_and_a_new_one_gets_its_directorys(api):
    api.ok("POST", "mkdir", "/theirs", uid=7, gid=8, mode="2770")
    assert [api.write("/theirs/deep/new")[key] for key in ("uid", "gid", "mode")] == [7, 8, "0644"]
    api.write("/script", uid=5, mode="755")
    assert [api.write("/script", b"x")[key] for key in ("uid", "gid", "mode")] == [5, 1000, "0755"]


def test_a_condition_is_checked_again_when_the_body_has_arrived(api):
    first = api.write("/file", b"1", ifNoneMatch="*")["etag"]
    api("PUT", "files", "/file", b"2", headers={"If-None-Match": "*"}).refusal(412)
    assert api("GET", "files", "/file", headers={"If-None-Match": first}).code == 304
    with api.sending("files", "/file", b"slo", length=4, ifMatch=first) as slow:
        api.write("/file", b"quick", ifMatch=first.strip('"'))
        slow.send(b"w")
        file_service.Answer.of(slow.getresponse()).refusal(412)
    for method in ("GET", "DELETE"):
        api(method, "files", "/file", headers={"If-Match": first}).refusal(412)
    api("PUT", "files", "/no/parents", b"", ifMatch=first).refusal(412)
    assert (api.read("/file"), api.names()) == (b"quick", ["/file"])


def test_a_listing_goes_on_after_a_name_that_has_gone(api):
    everything = ["/a", "/a/x", "/a/y", "/a/y/z", "/a-b", "/b"]
    for path in ("/b", "/a-b", "/a/y/z", "/a/x"):
        api.write(path)
    assert api.names() == api.names(limit=1) == api.names(limit=2) == everything
    assert api.names(recursive="false", limit=1) == ["/a", "/a-b", "/b"]
    assert "continue" not in api.ok("GET", "list", "/a", limit=2).json
    token = api.ok("GET", "list", "/", recursive="true", limit=2).json["continue"]
    api.remove("/a")
    assert api.names(**{"continue": token}) == ["/a-b", "/b"]


def test_any_name_can_be_reached(api):
    odd = b"/a b+c%\n\x1b[2J\xff"
    assert base64.b64decode(api.write(odd, b"odd")["pathBase64"]) == odd
    assert base64.b64decode(api.write("/link", target=b"\xfe")["targetBase64"]) == b"\xfe"
    assert api.read(odd) == b"odd"
    assert r"\n\x1b" in api("GET", "files", odd + b"!").refusal(404)


@pytest.mark.parametrize(
    ("method", "operation", "path", "query", "code", "says"),
    [
        ("GET", "files", "/dir/../file", {}, 400, "`..`"),
        ("PUT", "files", "/a\0b", {}, 400, "NUL"),
        ("PUT", "files", "/" + "n" * 256, {}, 400, "the limit is 255"),
        ("PUT", "files", ("n" * 255 + "/") * 16, {}, 400, "the limit is 4095"),
        ("GET", "stat", "", {}, 400, "path is missing"),
        ("GET", "list", "/", {"recursiv": "true"}, 400, "did you mean 'recursive'"),
        ("GET", "list", "/", {"limit": "0"}, 400, "from 1 to 10000"),
        ("GET", "list", "/", {"continue": "Li4"}, 400, "list again"),
        ("PUT", "files", "/new", {"mode": "4755"}, 400, "setuid"),
        ("PUT", "files", "/new", {"mode": "rw"}, 400, "octal"),
        ("PUT", "files", "/new", {"target": ""}, 400, "target must have"),
        ("PUT", "upload", "/new", {"id": "short"}, 400, "8 to 64"),
        ("GET", "files", "/link/file", {}, 400, "'/link' is a symlink"),
        ("PUT", "files", "/link/new", {}, 400, "'/link' is a symlink"),
        ("POST", "move", "/dir/file", {"to": "/link/new"}, 400, "'/link' is a symlink"),
        ("POST", "move", "/dir", {"to": "/dir/in/side"}, 400, "into itself"),
        ("DELETE", "files", "/", {"recursive": "true"}, 400, "is the root"),
        ("GET", "files", "/dir/file/more", {}, 404, "does not exist"),
        ("GET", "files", "/link", {}, 409, "is a symlink"),
        ("GET", "list", "/link", {}, 409, "not a directory"),
        ("GET", "watch", "/link", {}, 409, "no directory"),
        ("PUT", "files", "/dir", {}, 409, "is a directory"),
        ("PUT", "files", "/dir/file/more", {}, 409, "'/dir/file' is a file"),
        ("POST", "mkdir", "/link", {}, 409, "is a symlink"),
        ("POST", "move", "/link", {"to": "/dir/file"}, 409, "overwrite=true"),
        ("DELETE", "files", "/dir", {}, 409, "recursive=true"),
    ],
)
def test_a_refusal_says_why_and_changes_nothing(api, method, operation, path, query, code, says):
    api.write("/dir/file", timeout="32s", fieldManager="kubectl", labels="team=a")
    api.write("/link", target="dir")
    assert says in api(method, operation, path, **query).refusal(code)
    assert api.names() == ["/dir", "/dir/file", "/link"]


def test_a_grant_is_the_root_and_no_error_names_what_is_above_it(agent, api):
    inside = agent.client("/hidden/place")
    assert (inside.names(), inside.stat("/")["type"]) == ([], "directory")
    inside.write("/sub/file", b"mine")
    assert (inside.names(), api.read("/hidden/place/sub/file")) == (["/sub", "/sub/file"], b"mine")
    api.move("/hidden", "/elsewhere")
    api.write("/hidden", target="elsewhere")
    for method, operation in (("GET", "files"), ("PUT", "files"), ("GET", "tar"), ("GET", "watch")):
        message = inside(method, operation, "/sub/file").refusal(409)
        assert "hidden" not in message
        assert "place" not in message


def test_the_agent_grants_no_more_than_the_stored_record(agent):
    agent.keep(permissions=(Permission({"team": "a"}, "read", "/pub"),))
    allowed = {"labels": {"team": "a"}, "grant": Grant(False, "/pub")}
    reader = agent.client(**allowed)
    assert reader.names() == []
    reader.reach(writing=True).refusal(403)
    agent.request("PUT", reader.target("GET", "files", "/file"), b"x").refusal(403)
    agent.client(**allowed | {"uid": "two"}).reach(writing=False).refusal(404)
    for wider in ({"labels": {"team": "b"}}, {"grant": Grant(True, "/pub")}, {"grant": Grant(False, "/")}):
        agent.client(**allowed | wider).reach(writing=False).refusal(403)


@pytest.mark.parametrize("length", [None, 8 * MIB])
def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(agent, api, length):
    api.write("/file", b"old")
    with api.sending("files", "/file", bytes(3 * MIB), length=length):
        eventually(lambda: agent.stored().used_bytes > MIB)
        assert (api.names(), api.read("/file")) == (["/file"], b"old")
    agent.give_way()
    assert (api.read("/file"), agent.stored().used_bytes, inodes(agent)) == (b"old", 3, 2)
    assert agent.faults() == []


def test_a_write_past_the_quota_is_refused_and_frees_what_it_took(agent):
    api = agent.client(quota=2 * MIB)
    assert "leaves 2097152" in api("PUT", "files", "/big", bytes(3 * MIB)).refusal(507)
    api("PUT", "files", "/big", iter([bytes(3 * MIB)])).refusal(507)
    api.ok("PUT", "upload", "/half", bytes(MIB + 1), id=ID)
    api("PUT", "files", "/fits", bytes(MIB)).refusal(507)
    api.ok("DELETE", "upload", "/half", id=ID)
    assert api.write("/fits", bytes(2 * MIB))["size"] == 2 * MIB


def test_an_upload_goes_on_with_another_agent_and_only_for_its_user_and_path(start_agent, agent, api):
    assert api.ok("GET", "upload", "/d/file", id=ID).json == {"offset": 0}
    assert api.ok("PUT", "upload", "/d/file", b"first ", id=ID, offset=0).json == {"offset": 6}
    agent.give_way()
    assert (api.names(), agent.faults()) == ([], [])
    other = start_agent("node2")
    api = other.client()
    assert api.ok("GET", "upload", "/d/file", id=ID).json == {"offset": 6}
    for client, path in ((other.client(user="bob"), "/d/file"), (api, "/d/other")):
        assert "at offset 0" in client("PUT", "upload", path, b"!", id=ID, offset=6).refusal(409)
    assert "at offset 6" in api("PUT", "upload", "/d/file", b"first ", id=ID, offset=0).refusal(409)
    done = api.ok("PUT", "upload", "/d/file", b"last", id=ID, offset=6, last="true", mode="600").json
    assert (done["offset"], done["entry"]["mode"], api.read("/d/file")) == (10, "0600", b"first last")
    assert (api.ok("GET", "upload", "/d/file", id=ID).json, other.faults()) == ({"offset": 0}, [])


def test_a_late_piece_cannot_change_the_file_that_its_upload_became(agent, api):
    with api.sending("upload", "/file", b"lat", length=4, id=ID) as late:
        eventually(lambda: inodes(agent) == 2)
        api.ok("PUT", "upload", "/file", b"", id=ID, last="true")
        late.send(b"e")
        file_service.Answer.of(late.getresponse()).refusal(409)
    assert api.read("/file") == b""


@pytest.mark.parametrize("same_writer", [False, True])
def test_an_upload_expires(agent, api, monkeypatch, same_writer):
    monkeypatch.setattr(writer, "EXPIRY_CHECK", 0 if same_writer else time.time())
    api.ok("PUT", "upload", "/file", b"piece", id=ID)
    if not same_writer:
        agent.give_way()
    monkeypatch.setattr(temporary_files, "LIFETIME_NS", 0)
    assert api.ok("GET", "upload", "/file", id=ID).json == {"offset": 0}
    api.write("/other")
    eventually(lambda: agent.stored().used_bytes == 0)


def test_a_read_that_overlaps_a_replacement_gives_one_version(api):
    old = os.urandom(24 * MIB)
    api.write("/file", old)
    with api.receiving("files", "/file") as reading:
        start = reading.read(10)
        api.write("/file", b"new")
        assert api.read("/file") == b"new"
        assert start + reading.read() == old
