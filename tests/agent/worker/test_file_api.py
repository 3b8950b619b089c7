"""The file API through a real worker, beside a sandbox that uses the mount."""

import contextlib
import errno
import http.client
import mmap
import os
import random
import shutil
import threading

import pytest
from agent.support import file_service, mounts
from agent.support.mounts import put, refused

from sandgate_agent.node.api.files import api_writer
from sandgate_agent.protocol import messages

pytestmark = pytest.mark.mount

MIB = 1 << 20


@pytest.fixture
def agent(home, monkeypatch):
    monkeypatch.setattr(api_writer, "COOLDOWN_SECONDS", 0)
    with contextlib.closing(file_service.Agent(home)) as started:
        yield started


@pytest.fixture
def api(agent):
    return agent.client()


@pytest.fixture
def ws(agent, worker):
    return agent.attach(worker)


def used(worker, agent):
    assert worker.errors_of(messages.Flush(directory="workspace")) == {}
    return agent.stored().used_bytes


@pytest.mark.transports("write-cache")
def test_each_side_sees_the_others_last_write_at_once(api, ws):
    assert not (ws / "d").exists()
    assert api.write("/d/file", b"one")["uid"] == 1234
    assert (ws / "d/file").read_text() == "one"
    api.write("/d/file", b"two, longer", mode="600")
    assert ((ws / "d/file").read_text(), (ws / "d/file").stat().st_mode) == ("two, longer", 0o100600)
    api.ok("POST", "mkdir", "/d", mode="700")
    assert (ws / "d").stat().st_mode == 0o40700
    with open(ws / "d/file", "r+b", buffering=0) as file:
        tags = set()
        for digit in b"0123456789":
            os.pwrite(file.fileno(), bytes([digit]), 0)
            tags.add(api.stat("/d/file")["etag"])
        assert (api.read("/d/file"), len(tags)) == (b"9wo, longer", 10)
    api.move("/d", "/e")
    assert ((ws / "d").exists(), os.listdir(ws / "e")) == (False, ["file"])
    api.remove("/e")
    assert ((ws / "e/file").exists(), ws.stat().st_nlink) == (False, 2)


def test_an_open_file_outlives_its_replacement_and_then_goes(agent, worker, api, ws):
    put(ws, {"file": "x" * 1000})
    with open(ws / "file", "rb", buffering=0) as old:
        api.write("/file", b"new")
        assert (ws / "file").read_text() == "new"
        assert (old.read(), os.fstat(old.fileno()).st_nlink) == (b"x" * 1000, 0)
    mounts.eventually(lambda: used(worker, agent) == 3)


def test_a_half_written_file_has_no_name_and_goes_with_its_request(agent, worker, api, ws):
    put(ws, {"file": "old"})
    with api.sending("files", "/file", bytes(3 * MIB)):
        mounts.eventually(lambda: used(worker, agent) > MIB)
        assert (os.listdir(ws), (ws / "file").read_text(), api.names()) == (["file"], "old", ["/file"])
    mounts.eventually(lambda: used(worker, agent) == 3)
    assert (ws / "file").read_text() == "old"


@pytest.mark.parametrize("in_place", [False, True])
def test_a_read_gives_one_version_or_is_cut(api, ws, in_place):
    old = os.urandom(24 * MIB)
    (ws / "file").write_bytes(old)
    with api.receiving("files", "/file") as reading:
        if in_place:
            with open(ws / "file", "r+b") as file:
                os.pwrite(file.fileno(), b"changed", len(old) - 7)
            with pytest.raises((http.client.IncompleteRead, ConnectionError)):
                reading.read()
        else:
            api.write("/file", b"new")
            assert reading.read() == old


@pytest.mark.parametrize("moved", [("/open", "/shut"), ("/open/sub/file", "/shut/file")])
def test_a_move_to_a_denied_path_ends_every_cached_access(worker, api, ws, moved):
    put(ws, {"open/sub/file": "secret"})
    os.link(ws / "open/sub/file", ws / "twin")
    worker.rules("rw **", "deny shut/**")
    with open(ws / "open/sub/file", "rb", buffering=0) as file:
        assert file.read() == (ws / "twin").read_bytes() == b"secret"
        api.move(*moved)
        for attempt in (
            lambda: os.pread(file.fileno(), 6, 0),
            lambda: os.fstat(file.fileno()),
            (ws / "twin").stat,
        ):
            with refused():
                attempt()


def test_a_working_directory_that_is_moved_takes_the_rules_of_its_new_place(worker, api, ws):
    put(ws, {"free/sub/.env": "secret", "free/sub/file": "x"})
    worker.rules("rw **", "ro kept/**", "deny kept/**/.env", "deny kept/**/absent")
    directory = os.open(ws / "free/sub", os.O_RDONLY)
    try:
        os.stat(".env", dir_fd=directory)
        with refused(errno.ENOENT):
            os.stat("absent", dir_fd=directory)
        api.move("/free", "/kept")
        for name, flags in ((".env", os.O_PATH), ("absent", os.O_PATH), ("file", os.O_WRONLY)):
            with refused():
                os.open(name, flags, dir_fd=directory)
    finally:
        os.close(directory)


def test_stores_to_a_mapping_count_until_its_file_is_moved_to_a_read_only_path(worker, api, ws):
    put(ws, {"free/file": "....."})
    worker.rules("rw **", "ro kept/**")
    with open(ws / "free/file", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
        mapped[:2] = b"ok"
        api.move("/free", "/kept")
        mapped[3:] = b"no"
        with pytest.raises(OSError, match=r"Errno (5|13)"):
            mapped.flush()
    assert api.read("/kept/file") == b"ok..."


def test_a_file_that_leaves_the_sandboxs_grant_stays_out_of_reach_when_it_is_deleted(agent, worker, api):
    ws = agent.attach(worker, scope="/top/mine")
    put(ws, {"file": "secret"})
    with open(ws / "file", "rb", buffering=0) as file:
        file.read()
        for change in (lambda: api.move("/top/mine/file", "/theirs"), lambda: api.remove("/theirs")):
            change()
            with refused():
                os.pread(file.fileno(), 6, 0)
    assert "root of the writing" in api("POST", "move", "/top", to="/other").refusal(409)
    api("DELETE", "files", "/top/mine", recursive="true").refusal(409)


def test_a_name_made_while_a_rename_is_being_checked_is_checked_too(agent, faulty, home, api, background):
    ws = agent.attach(faulty)
    put(ws, {"tree/slow/file": "x"})
    faulty.rules("rw **", "deny tree/**/.env")
    (home / "slow-listing").touch()
    renaming = background(mounts.errno_of, os.rename, ws / "tree", ws / "moved")
    mounts.eventually((home / "slow-listing.reached").exists)
    # Its answer waits for the kernel, which the rename has locked.
    writing = background(api.write, "/tree/.env", b"secret")
    mounts.eventually(lambda: api("GET", "stat", "/tree/.env").code == 200)
    (home / "slow-listing").unlink()
    assert (renaming.result(mounts.TIMEOUT), writing.result(mounts.TIMEOUT)["size"]) == (errno.EACCES, 6)


def test_a_file_with_a_name_outside_the_grant_is_not_changed_through_it(agent, ws):
    put(ws, {"theirs": "kept", "mine/other": ""})
    inside, before = agent.client("/mine"), (ws / "theirs").stat()
    for attempt in (
        lambda: inside.write("/file", b"new", mode="777", uid=1),
        lambda: inside.ok(
            "PUT", "tar", "/", file_service.tar_of(file_service.member("file", b"new", mode=0o777))
        ),
        lambda: inside.ok("PUT", "upload", "/file", b"new", id="12345678", last="true"),
    ):
        os.link(ws / "theirs", ws / "mine/file")
        attempt()
        after = (ws / "theirs").stat()
        assert ((ws / "theirs").read_text(), after[:7]) == ("kept", before[:7])
        os.unlink(ws / "mine/file")


def test_an_upload_goes_on_from_the_api_writer_to_a_worker_and_back(agent, worker, api):
    api.ok("PUT", "upload", "/file", b"1", id="12345678")
    ws = agent.attach(worker)
    api.ok("PUT", "upload", "/file", b"2", id="12345678", offset=1)
    assert os.listdir(ws) == []
    with api.sending("files", "/late", b"x", length=2) as late:
        worker.release()
        late.send(b"y")
        file_service.Answer.of(late.getresponse()).refusal(503)
    api.ok("PUT", "upload", "/file", b"3", id="12345678", offset=2, last="true")
    assert (api.read("/file"), api.names(), agent.faults()) == (b"123", ["/file"], [])


def test_the_kernel_is_right_after_both_sides_have_fought_over_two_names(api, ws, background):
    def sandbox():
        while not done.is_set():
            os.close(os.open(ws / "a", os.O_CREAT | os.O_WRONLY))
            with contextlib.suppress(FileNotFoundError):
                os.rename(ws / "a", ws / "b")

    for turn in range(40):
        done = threading.Event()
        fighting = background(sandbox)
        api.write("/a", b"%d" % turn)
        done.set()
        fighting.result(mounts.TIMEOUT)
        for name in api.names():
            assert ((ws / name[1:]).read_bytes(), (ws / name[1:]).stat().st_nlink) == (api.read(name), 1)


def test_a_workers_status_counts_its_requests(worker, ws):
    put(ws, {"file": "x"})
    first = worker.receive().requests
    os.listdir(ws)
    assert worker.receive().requests > first > 0


def tree_of(root):
    return {
        f"/{path.relative_to(root)}": None if path.is_dir() else path.read_bytes() for path in root.rglob("*")
    }


def locally(root, verb, path, to, content):
    """What the API is meant to do. Raises OSError, with nothing changed, where it refuses."""
    path, to = root / path, root / to
    if verb == "write":
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    elif verb == "mkdir":
        path.mkdir(parents=True, exist_ok=True)
    elif verb == "remove":
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    elif not path.exists() or (
        to != path and (to.is_dir() or path in to.parents or (path.is_dir() and to.exists()))
    ):
        raise OSError
    else:
        to.parent.mkdir(parents=True, exist_ok=True)
        path.rename(to)


@pytest.mark.parametrize("seed", mounts.seeds(2))
def test_the_api_and_the_mount_agree_with_a_local_directory(agent, worker, api, ws, tmp_path, seed):
    rng = random.Random(seed)
    if seed % 2:
        worker.rules("rw **", "deny **/.env")
    for _ in range(80):
        verb = rng.choice(["write", "write", "mkdir", "remove", "move", "move"])
        path, to = ("/".join(rng.choices("abc", k=rng.randint(1, 3))) for _ in range(2))
        content = rng.randbytes(rng.choice([0, 10, 70_000]))
        refuses = mounts.errno_of(locally, tmp_path, verb, path, to, content) != 0
        if rng.random() < 0.3:
            assert (mounts.errno_of(locally, ws, verb, path, to, content) != 0) == refuses
        else:
            method, operation, extra = {
                "write": ("PUT", "files", {"body": content}),
                "mkdir": ("POST", "mkdir", {}),
                "remove": ("DELETE", "files", {"recursive": "true"}),
                "move": ("POST", "move", {"to": to, "overwrite": "true"}),
            }[verb]
            assert api(method, operation, path, **extra).code in ((400, 404, 409) if refuses else (200,))
        expected = tree_of(tmp_path)
        assert tree_of(ws) == expected
        assert [(ws / each).exists() for each in (path, to)] == [
            f"/{each}" in expected for each in (path, to)
        ]
        packed = file_service.members_of(api.ok("GET", "tar", "/").body)
        assert {f"/{name}": content for name, (_, content) in packed.items()} == expected
    worker.release()
    assert agent.faults() == []
