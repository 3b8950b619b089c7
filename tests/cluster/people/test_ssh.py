"""Stock OpenSSH, git and rsync, against images that have no sshd."""

import fcntl
import os
import select
import socket
import struct
import subprocess
import termios

import pytest
import trees
from cluster import support
from cluster.people import ports
from cluster.support import eventually

pytestmark = pytest.mark.xdist_group("ssh")

BUSYBOX = "/var/lib/sandgate/busybox"


@pytest.fixture(scope="module")
def box(connect):
    client = connect()
    client.drives.create("d").write("/.env", "hidden")
    rules = {"/workspace/**": "rw", "/workspace/**/.env": "deny"}
    return client.sandboxes.create("s", template="t", mounts={"/workspace": "d"}, acls=rules, env={"A": "a"})


@pytest.fixture(params=["dev", "bare"])
def anywhere(box, ssh, request):
    return ssh.host("s", request.param)


def is_running(box, word):
    return word in box.run([BUSYBOX, "ps"]).stdout


class Terminal:
    def __init__(self, background, line):
        self.ours, theirs = os.openpty()
        self.resize(100, 30)
        self.process = background(
            ["setsid", "--ctty", *line],
            stdin=theirs,
            stdout=theirs,
            stderr=theirs,
            env=os.environ | {"TERM": "xterm-256color"},
        )
        self.theirs, self.seen = theirs, ""

    def resize(self, columns, lines):
        fcntl.ioctl(self.ours, termios.TIOCSWINSZ, struct.pack("4H", lines, columns, 0, 0))

    def type(self, text):
        os.write(self.ours, text.encode())

    def has(self, text):
        while select.select([self.ours], [], [], 0)[0]:
            self.seen += os.read(self.ours, 4096).decode()
        return text in self.seen

    def shows(self, text):
        eventually(lambda: self.has(text), what=lambda: f"{text!r} in {self.seen!r}")


def test_a_command_has_its_streams_and_its_status_and_nothing_else_is_said(ssh, anywhere):
    data = os.urandom(3 << 20)
    done = ssh("ssh", anywhere, "cat; echo $A >&2; exit 7", stdin=data, check=False)
    assert (done.returncode, done.stderr) == (7, b"a\n")
    assert done.stdout == data
    assert ssh("ssh", anywhere, stdin=b'[ "$PWD" = "$HOME" ] && echo home').stdout == b"home\n"


def test_a_terminal_resizes_takes_ctrl_c_and_gives_the_status(ssh, anywhere, background):
    terminal = Terminal(background, ssh.line("ssh", anywhere))
    terminal.type('echo "$TERM" "$A" $((6 * 7))\n')
    terminal.shows("xterm-256color a 42")
    terminal.type("stty size\n")
    terminal.shows("30 100")
    terminal.resize(132, 43)
    eventually(lambda: terminal.type("stty size\n") or terminal.has("43 132"))
    terminal.type("sh -c 'echo $((7 * 7))th; exec sleep 600'\n")
    terminal.shows("49th")
    terminal.type("\3")
    eventually(lambda: terminal.type("exit 9\n") or terminal.process.poll() is not None)
    assert terminal.process.returncode == 9


def test_what_a_client_leaves_ends_but_for_what_it_put_in_the_background(ssh, box, background):
    waiting = background(ssh.line("ssh", ssh.host(), "echo up; sleep 7001"))
    # As a remote IDE starts its server.
    ide = background(ssh.line("ssh", ssh.host()))
    os.write(ide.stdin.fileno(), b"nohup sleep 7002 >/dev/null 2>&1 </dev/null & echo up\n")
    terminal = Terminal(background, ssh.line("ssh", "-t", ssh.host(), "echo up; sleep 7003; :"))
    assert waiting.stdout.readline() == ide.stdout.readline() == b"up\n"
    terminal.shows("up")

    for each in (waiting, ide, terminal.process):
        each.kill()

    eventually(lambda: not is_running(box, "sleep 7001") and not is_running(box, "sleep 7003"))
    eventually(lambda: all(each.status.ending for each in box.commands()))
    assert is_running(box, "sleep 7002")


def test_scp_copies_a_tree_both_ways(ssh, anywhere, tmp_path):
    source = tmp_path / "source"
    (source / "a b/ü").mkdir(parents=True)
    (source / "a b/ü/large").write_bytes(os.urandom(20 << 20))
    (source / "$(empty)'").touch()
    (source / "run").write_text("#!/bin/sh\n")
    (source / "run").chmod(0o755)
    there = f"{anywhere}:{'/workspace' if anywhere.startswith('dev') else '/dev/shm'}/scp"

    ssh("scp", "-rp", source, there)
    ssh("scp", "-rp", there, tmp_path / "back")

    assert support.run("diff", "-r", source, tmp_path / "back").stdout == ""
    assert os.access(tmp_path / "back/run", os.X_OK)


def test_sftp_obeys_the_path_rules(ssh, box, tmp_path):
    (tmp_path / "f").write_text("one")
    steps = f"""
        cd /workspace
        mkdir sftp
        put {tmp_path}/f sftp/f
        rename sftp/f sftp/g
        ln -s g sftp/link
        chmod 600 sftp/g
        ls -la
        ls -la sftp
        -get .env {tmp_path}/env
        -put {tmp_path}/f sftp/.env
    """
    done = ssh("sftp", "-b", "-", ssh.host(), stdin=steps.encode())

    listed = [line.split() for line in done.stdout.decode().splitlines() if not line.startswith("sftp>")]
    assert ["-rw-------", "sftp/g"] in [[each[0], each[-1]] for each in listed if each]
    assert not any(".env" in word for each in listed for word in each)
    assert b"Permission denied" in done.stderr
    assert not (tmp_path / "env").exists()
    assert box.files.read("/workspace/sftp/link") == b"one"
    eventually(lambda: "/workspace/sftp/.env" in [each.path for each in box.audit(denied=True)])


def test_git_and_rsync(ssh, box, tmp_path):
    box.run("git init -q --bare -b main /workspace/repo.git", check=True)
    remote, git = f"{ssh.host()}:/workspace/repo.git", ("git", "-C", tmp_path / "work")
    ssh("git", "init", "-qb", "main", tmp_path / "work")
    (tmp_path / "work/data").write_bytes(data := os.urandom(5 << 20))
    ssh(*git, "add", ".")
    ssh(*git, "-c", "user.name=t", "-c", "user.email=t@example.com", "commit", "-qm", "Add data")
    ssh(*git, "push", remote, "main")
    ssh("git", "clone", remote, tmp_path / "clone")
    assert (tmp_path / "clone/data").read_bytes() == data

    source = trees.awkward(tmp_path / "source")
    ssh("rsync", "-a", f"{source}/", f"{ssh.host()}:/workspace/rsync/")
    ssh("rsync", "-a", f"{ssh.host()}:/workspace/rsync/", tmp_path / "back")
    assert support.run("diff", "-r", "--no-dereference", source, tmp_path / "back").stdout == ""


def test_ports_are_forwarded_every_way(ssh, box, anywhere, background):
    inside, back, local, nowhere, socks = (ports.free() for _ in range(5))
    server, data = ports.serve(box, ports.ECHO, "127.0.0.1", inside), os.urandom(24 << 20)
    with socket.create_server(("127.0.0.1", 0)) as here:
        flags = f"-L{local}:localhost:{inside}", f"-L{nowhere}:localhost:1", f"-D{socks}"
        remote = f"-R{back}:127.0.0.1:{here.getsockname()[1]}"
        tunnel = background(ssh.line("ssh", "-N", *flags, remote, anywhere))

        assert ports.exchange(ports.dial(local), data) == data + b"bye"
        assert ports.exchange(ports.through_socks(socks, "localhost", inside), b"a") == b"abye"
        assert ports.exchange(ports.dial(nowhere), b"a") == b""
        assert b"cannot connect to localhost:1 (Connection refused)" in tunnel.stderr.readline()

        caller = box.start(f"until echo out | {BUSYBOX} nc 127.0.0.1 {back}; do sleep 0.1; done")
        here.settimeout(support.PATIENCE)
        assert ports.exchange(here.accept()[0], b"in") == b"out\n"
        assert caller.wait().stdout == "in"
    server.kill()


def test_the_agent_is_forwarded_only_when_asked_for(ssh, box, background, tmp_path, monkeypatch):
    monkeypatch.setenv("SSH_AUTH_SOCK", str(tmp_path / "agent"))
    background(["ssh-agent", "-D", "-a", tmp_path / "agent"]).stdout.readline()
    support.run("ssh-keygen", "-qt", "ed25519", "-N", "", "-C", "my-key", "-f", tmp_path / "key")
    support.run("ssh-add", tmp_path / "key")

    unasked = ssh("ssh", ssh.host(), "echo ${SSH_AUTH_SOCK-none}; ssh-add -l", check=False)
    asked = ssh("ssh", "-A", ssh.host(), "ssh-add -l & ssh-add -l; wait")

    assert (unasked.returncode, unasked.stdout) == (2, b"none\n")
    assert asked.stdout.count(b"my-key") == 2
    assert b"is Shared, so others who may enter it can use your ssh agent" in asked.stderr
    eventually(lambda: "sandgate-" not in box.run("ls /dev/shm").stdout)


def test_the_command_needs_no_settings(team, box):
    done = team.as_("alice").sandgate(
        "ssh", "-c", "bare", "s", "id", "-u;", "exit", "3", stdin="", check=False
    )
    assert (done.returncode, done.stdout, done.stderr) == (3, "1234\n", "")


def test_a_wrong_name_is_explained(ssh, box):
    def refusal(host):
        done = ssh("ssh", host, "true", check=False)
        assert done.returncode == 255
        return done.stderr.decode()

    assert "sandboxes/nobody not found" in refusal(ssh.host("nobody"))
    assert "has no workspace root; choose from dev, bare" in refusal(ssh.host("s", "root"))
    assert "write NAME.NAMESPACE.sandgate" in refusal("s.sandgate")


@pytest.mark.xdist_group("ssh-resume")
def test_a_resume_causes_no_prompt_and_no_warning(ssh, connect):
    box = connect().sandboxes.create("resumed", template="t")
    assert ssh("ssh", ssh.host("resumed"), "echo kept >f").stderr == b""
    box.pause()
    assert b"sandgate resume resumed" in ssh("ssh", ssh.host("resumed"), "true", check=False).stderr
    box.resume()
    done = ssh("ssh", "-oBatchMode=yes", ssh.host("resumed"), "cat f")
    assert (done.stdout, done.stderr) == (b"kept\n", b"")


@pytest.mark.xdist_group("ssh-modes")
def test_sharing_modes_and_restrictions_decide_and_the_log_says_who(team, ssh_as, connect):
    vault = {"name": "vault", "restriction": {"lifetime": "ALWAYS"}}
    team.as_("ada").apply(support.template("guarded", workspaces=[{"name": "dev"}, vault]))
    box = connect().sandboxes.create("guarded", template="guarded")
    clients = {user: ssh_as(user) for user in ("alice", "bob", "ada")}

    def admitted(workspace):
        done = {
            user: ssh("ssh", ssh.host("guarded", workspace), "echo in", check=False)
            for user, ssh in clients.items()
        }
        assert all(each.stdout == b"in\n" or b"sandgate: " in each.stderr for each in done.values())
        return {user for user, each in done.items() if each.returncode == 0}

    assert (admitted("dev"), admitted("vault")) == ({"alice", "bob", "ada"}, {"ada"})
    box.access("Private")
    assert (admitted("dev"), admitted("vault")) == ({"alice"}, set())
    box.invite("bob")
    assert admitted("dev") == {"alice", "bob"}

    def logged():
        return {(each.user, each.verdict) for each in box.audit() if each.user}

    eventually(lambda: logged() >= {("bob", "allowed"), ("bob", "denied"), ("ada", "denied")}, what=logged)
    assert any(each.user == "bob" and "echo in" in str(each.document) for each in box.audit())


@pytest.mark.xdist_group("ssh-shut-out")
def test_every_channel_of_someone_shut_out_ends(ssh_as, connect, background):
    box, his, local = connect().sandboxes.create("closing", template="t"), ssh_as("bob"), ports.free()
    host = his.host("closing")
    ports.serve(box, ports.ECHO, "127.0.0.1", 7000)
    command = background(his.line("ssh", host, "echo up; sleep 7004"))
    tunnel = background(his.line("ssh", "-N", f"-L{local}:localhost:7000", host))
    files = background(his.line("sftp", "-b", "-", host))
    terminal = Terminal(background, his.line("ssh", host))
    terminal.type("echo $((6 * 7))nd\n")
    terminal.shows("42nd")
    assert command.stdout.readline() == b"up\n"
    os.write(files.stdin.fileno(), b"pwd\n")
    assert b"pwd" in files.stdout.readline()

    with ports.dial(local) as held:
        held.sendall(b"a")
        assert held.recv(1) == b"a"
        box.access("Private")
        assert held.recv(1) == b""

    for each in (command, tunnel, terminal.process):
        assert each.wait(support.PATIENCE) == 255
    assert b"sandgate: " in command.stderr.read()
    terminal.shows("sandgate: ")
    files.communicate(b"ls /\n", support.PATIENCE)
    assert files.returncode != 0
    assert not is_running(box, "sleep 7004")


@pytest.mark.xdist_group("ssh-egress")
def test_a_forward_is_bound_by_the_workspaces_egress_rules(team, ssh, connect, background):
    client, locked = connect(), {"name": "locked", "lockdown": {"egress": {}}}
    team.as_("ada").apply(
        support.template("serving", workspaces=[{"name": "dev", "ports": [{"containerPort": 7000}]}]),
        support.template("locked", workspaces=[{"name": "open"}, locked]),
    )
    server = client.sandboxes.create("server", template="serving")
    client.sandboxes.create("caller", template="locked")
    ports.serve(server, ports.ECHO, "0.0.0.0", 7000)
    address = team.get("pod", server.document["status"]["podName"])["status"]["podIP"]

    def answer(workspace):
        line = ssh.line("ssh", f"-W{address}:7000", ssh.host("caller", workspace))
        return subprocess.run(line, input=b"a", capture_output=True, timeout=support.PATIENCE)

    assert answer("open").stdout == b"abye"
    refused = answer("locked")
    assert (refused.returncode, refused.stdout) == (255, b"")
    assert b"the egress rules" in refused.stderr
