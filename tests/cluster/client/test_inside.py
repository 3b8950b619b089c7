"""Commands and files in one Sandbox: through both clients and the command, with and without a shell."""

import asyncio
import errno
import os
import signal
import socket
import subprocess
import urllib.request
import uuid

import pytest
import trees
from cluster import support
from cluster.support import eventually
from cluster.test_commands import command, run

import sandgate

pytestmark = pytest.mark.xdist_group("client-inside")

BUSYBOX = "/var/lib/sandgate/busybox"
RULES = {
    "/workspace/**": "rw",
    "/workspace/**/.env": "deny",
    "/workspace/fixed/**": "ro",
    "/workspace/fixed/open": "rw",
}


@pytest.fixture(scope="module")
def shared(connect):
    client = connect()
    drive = client.drives.create("d")
    for path in ("/.env", "/fixed/closed", "/fixed/open", "/holder/.env"):
        drive.write(path, "old")
    return client.sandboxes.create(
        "s", template="t", mounts={"/workspace": drive}, acls=RULES, env={"A": "a"}
    )


@pytest.fixture
def box(shared, client):
    return client.sandboxes.get("s")


@pytest.fixture(params=["dev", "bare"])
def anywhere(box, request):
    return box.workspace(request.param)


def daemon():
    """A script that leaves one behind, and its name."""
    name = f"sleep {uuid.uuid4().int % 10**6 + 1000}"
    return f"(setsid {name} >/dev/null 2>&1 &); echo started; sleep 600", name


def is_running(box, name):
    return name in box.run(["ps", "-eo", "args"]).stdout.splitlines()


def test_run_and_start_do_what_they_are_told(anywhere):
    seen = []
    script = 'echo "$PWD $A $B"; cat; cat /workspace/.env; exit 3'

    done = anywhere.run(script, cwd="fixed", env={"B": "b"}, input="é", on_output=seen.append)

    assert (done.exit_code, done.stdout) == (3, "/workspace/fixed a b\né")
    assert "Permission denied" in done.stderr
    assert "".join(each.text for each in seen if each.stream == "stdout") == done.stdout
    assert [(each.path, each.operation, each.rule) for each in done.denials] == [
        ("/workspace/.env", "lookup", "/workspace/**/.env")
    ]
    assert anywhere.run([BUSYBOX, "echo", "$A", b"\xff"]).stdout_bytes == b"$A \xff\n"
    assert anywhere.run("sleep 600", timeout=0.1).timed_out
    with pytest.raises(sandgate.CommandFailed, match="127"):
        anywhere.run(["absent"], check=True)

    for detach in (False, True):
        started = anywhere.start("echo up; sleep 600", detach=detach)
        assert next(started.output()).text == "up\n"
        assert [each.status.ending for each in anywhere.commands() if each.id == started.id] == [None]
        started.kill()
        assert (started.wait().ending, started.wait().stdout) == ("Killed", "up\n")


def test_files_act_as_the_workspaces_user_on_any_image(anywhere, tmp_path):
    files, top = anywhere.files, f"/dev/shm/{uuid.uuid4().hex}"
    name, user = f"{top}/-a\n\udcff", int(anywhere.run("id -u").stdout)
    (tmp_path / "src/sub").mkdir(parents=True)
    (tmp_path / "src/sub/f").write_text("sent")

    files.write(name, "é")
    files.mkdir(f"{top}/dir")
    files.move(name, f"{top}/dir/moved")
    files.upload(tmp_path / "src", top)

    assert (files.read(f"{top}/dir/moved"), files.read_text(f"{top}/sub/f")) == ("é".encode(), "sent")
    assert [(each.name, each.uid) for each in files.list(top)] == [("dir", user), ("sub", user)]
    assert files.stat(f"{top}/sub/f").size == 4
    assert files.download(top, tmp_path / "back").files == 2
    assert (tmp_path / "back/dir/moved").read_text() == "é"
    files.remove(top, recursive=True)
    with pytest.raises(FileNotFoundError):
        files.stat(top)
    with pytest.raises(PermissionError):
        files.write("/outside", "x")


def test_no_file_call_goes_round_a_rule(box, client, tmp_path):
    files, big = box.files, bytes(2 << 20)
    (tmp_path / "src").mkdir()
    for name in (".env", "allowed"):
        (tmp_path / "src" / name).write_text("new")
    box.run("ln -sf .env link", check=True)
    denied, fixed = r"rule /workspace/\*\*/.env \(deny\)", r"rule /workspace/fixed/\*\* \(ro\)"

    for call, rule in [
        (lambda: files.read(".env"), denied),
        (lambda: files.read("link"), denied),
        (lambda: files.stat(".env"), denied),
        (lambda: files.write(".env", "new"), denied),
        (lambda: files.write("new/.env", big), denied),
        (lambda: files.move(".env", "out"), denied),
        (lambda: files.move("holder", "out"), denied),
        (lambda: files.remove(".env", missing_ok=True), denied),
        (lambda: files.download(".env", tmp_path / "stolen"), denied),
        (lambda: files.upload(tmp_path / "src", "holder"), denied),
        (lambda: files.write("fixed/closed", "new"), fixed),
        (lambda: files.write("fixed/new", big), fixed),
        (lambda: files.mkdir("fixed/dir"), fixed),
        (lambda: files.remove("fixed/closed"), fixed),
    ]:
        with pytest.raises(PermissionError, match=rule):
            call()

    for data in (big, b"new"):
        files.write("fixed/open", data)
        assert files.read("fixed/open") == data
    files.download("holder", tmp_path / "back")
    assert os.listdir(tmp_path / "back") == [each.name for each in files.list("holder")] == ["allowed"]
    drive = client.drives.get("d")
    assert {drive.read(each) for each in ("/.env", "/holder/.env", "/fixed/closed")} == {b"old"}
    assert [each.path for each in drive.list(recursive=True) if ".sandgate-" in each.path] == []
    assert [each.name for each in files.list("/tmp")] == []


def test_a_tree_goes_through_a_mount_and_comes_back(shared, tmp_path):
    source = trees.awkward(tmp_path / "source")
    (source / "locked").chmod(0o755)
    (source / "locked/link").symlink_to("in")
    (source / "locked").chmod(0o555)
    (source / "a/b/deep").chmod(0o777)

    shared.files.upload(source, "tree")
    shared.files.download("tree", tmp_path / "back")

    def contents(root):
        return {name: (mode, content) for name, (mode, _, content) in trees.describe(root).items()}

    assert contents(tmp_path / "back") == contents(source)


def test_100_mib_pass_each_way_and_100_commands_at_once_finish(shared):
    data = os.urandom(100 << 20)
    done = shared.run(["cat"], input=data)
    assert (done.stdout_bytes == data, done.truncated) == (True, False)

    async def many(box):
        # None can end until all have started.
        script = "touch /dev/shm/many/$N; cat; flock -s /dev/shm/gate true; echo $N"
        counting = "echo; until [ $(ls /dev/shm/many | wc -l) = 100 ]; do sleep 0.2; done"
        await box.run("mkdir /dev/shm/many", check=True)
        gate = await box.start(["flock", "/dev/shm/gate", "sh", "-c", counting])
        await anext(gate.output())
        return await asyncio.gather(*(box.run(script, env={"N": str(n)}, input=[b"in "]) for n in range(100)))

    assert [each.stdout for each in asyncio.run(many(shared.as_async()))] == [f"in {n}\n" for n in range(100)]


def test_cancelling_a_task_kills_every_descendant(shared):
    script, name = daemon()

    async def scenario():
        task = asyncio.create_task(shared.as_async().run(script, on_output=lambda _: task.cancel()))
        await task

    with pytest.raises(asyncio.CancelledError):
        asyncio.run(scenario())

    assert not is_running(shared, name)


def test_a_port_is_forwarded_until_it_is_closed(anywhere):
    port, data = 20000 + uuid.uuid4().int % 10000, os.urandom(1 << 20)
    anywhere.files.write("/dev/shm/served", data)
    server = anywhere.start([BUSYBOX, "httpd", "-f", "-p", f"127.0.0.1:{port}", "-h", "/dev/shm"])
    anywhere.run(
        f"until {BUSYBOX} nc 127.0.0.1 {port} </dev/null; do sleep 0.05; done", timeout=30, check=True
    )
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    with anywhere.forward(port) as local:
        for _ in range(2):
            with opener.open(f"{local.url}/served", timeout=30) as answer:
                assert answer.read() == data
        server.kill()
        with socket.create_connection((local.host, local.port), timeout=30) as unanswered:
            assert unanswered.recv(1) == b""

    anywhere.files.remove("/dev/shm/served")
    assert not support.connects(local.host, local.port)


def test_rules_are_shown_changed_explained_and_audited(box):
    path = f"/workspace/{uuid.uuid4().hex}"
    assert box.acls() == RULES

    box.set_acls({path: "deny"}, add=True)
    try:
        with pytest.raises(PermissionError) as raised:
            box.files.write(path, "x")
        said = box.explain(path)
    finally:
        box.set_acls(RULES)

    box.files.write(path, "x")
    assert (raised.value.errno, raised.value.denials[0].rule) == (errno.EACCES, path)
    assert (said.verdict, said.layer, said.rule) == ("deny", "sandbox", path)
    records = eventually(lambda: list(box.audit(denied=True, path=path)))
    assert {(each.operation, each.rule) for each in records} == {("lookup", path)}


def test_exec_and_the_workspaces_log(box):
    seen = []

    assert box.exec(["sh", "-c", "cat; exit 4"], input="in", on_output=seen.append) == 4
    assert "".join(each.text for each in seen) == "in"
    assert "".join(each.text for each in box.logs()) == "set up\n"


def test_the_commands_as_a_user_types_them(team, shared, tmp_path):
    alice, data = team.as_("alice"), os.urandom(3 << 20)

    script = r'cat; printf "$PWD $B\377" >&2; exit 7'
    options = "-c", "bare", "--cwd", "/dev", "-e", "B=b", "--shell"
    assert run(alice, "run", "s", *options, script, stdin=data) == (7, data, b"/dev b\xff")
    assert run(alice, "run", "s", "--time-limit", "0.2", "sleep", "600")[0] == 124
    assert run(alice, "exec", "s", "sh", "-c", "head -c 1; exit 42", stdin=data)[:2] == (42, data[:1])

    script, name = daemon()
    id = run(alice, "run", "s", "--detach", "sh", "-c", script)[1].decode().strip()
    assert f"{id} dev alice Detached" in " ".join(alice.sandgate("ps", "s").stdout.split())
    with subprocess.Popen(command(alice, "logs", "s", id, "-f"), stdout=subprocess.PIPE) as following:
        assert following.stdout.readline() == b"started\n"
        assert is_running(shared, name)
        assert alice.sandgate("kill", "s", id).stdout == f"command {id} killed\n"
        assert following.wait(30) == 0
    assert not is_running(shared, name)
    assert alice.sandgate("logs", "s").stdout == "set up\n"

    assert run(alice, "cp", "-", "s:piped/f", stdin=data)[0] == 0
    alice.sandgate("cp", "s:/workspace/piped", tmp_path)
    assert (tmp_path / "piped/f").read_bytes() == data
    assert "rule /workspace/**/.env (deny)" in alice.sandgate("cp", "s:.env", tmp_path, check=False).stderr

    def audited():
        shown = " ".join(alice.sandgate("audit", "s", "--since", "2m").stdout.split())
        wanted = f"kill alice {id}", f"{id} Killed after", "(an exec) Exited 42", "files.stat ./.env"
        return all(each in shown for each in wanted)

    eventually(audited, seconds=30)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_to_run_kills_every_descendant(team, shared, number):
    script, name = daemon()
    words = command(team.as_("alice"), "run", "s", "sh", "-c", script)

    def as_in_a_terminal():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(
        words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, preexec_fn=as_in_a_terminal
    ) as process:
        assert process.stdout.readline() == b"started\n"
        eventually(lambda: is_running(shared, name))
        process.send_signal(number)
        assert process.wait(30) == 128 + number

    assert not is_running(shared, name)
