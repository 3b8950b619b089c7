"""The commands of a Sandbox's life, as a member types them. Their failures are in tests/cli."""

import contextlib
import fcntl
import json
import os
import pathlib
import select
import signal
import subprocess
import sys
import termios

from cluster import support
from cluster.support import drive, rules

SANDGATE = pathlib.Path(sys.executable).with_name("sandgate")


def command(user, *arguments):
    """The options go first, since all that follows exec's COMMAND is that command's."""
    return [SANDGATE, *user.command[1:], *arguments]


def run(user, *arguments, stdin=b""):
    done = subprocess.run(command(user, *arguments), input=stdin, capture_output=True, timeout=60)
    return done.returncode, done.stdout, done.stderr


def sh(user, sandbox, script):
    return support.run(*command(user, "exec", sandbox, "sh", "-ec", script), stdin="").stdout


class Terminal:
    """A person's window."""

    def __init__(self):
        self.keys, self.line = os.openpty()
        self.shown = b""

    @contextlib.contextmanager
    def running(self, words):
        streams = dict.fromkeys(("stdin", "stdout", "stderr"), self.line)

        def take_over():
            os.setsid()
            fcntl.ioctl(0, termios.TIOCSCTTY, 0)

        with subprocess.Popen(
            words, **streams, preexec_fn=take_over, env=os.environ | {"TERM": "xterm"}
        ) as process:
            try:
                yield process
            finally:
                process.kill()

    def shows(self, text):
        while select.select([self.keys], [], [], 0)[0]:
            self.shown += os.read(self.keys, 65536)
        return text in self.shown

    def type(self, keys, *, until):
        os.write(self.keys, keys)
        support.eventually(lambda: self.shows(until), what=lambda: f"{until} in {self.shown}", seconds=30)

    def close(self):
        os.close(self.keys)
        os.close(self.line)


def test_exec_passes_on_env_bytes_and_status_and_explains_a_refusal(alice, bob):
    made = alice.sandgate("create", "--env", "GREETING=it's $HOME", "--access", "Private", "-o", "json")
    name, data = json.loads(made.stdout)["metadata"]["name"], os.urandom(8 << 20)

    script = 'cat; printf "$GREETING\\377" >&2; exit 7'
    assert run(alice, "exec", name, "-i", "--", "sh", "-c", script, stdin=data) == (
        7,
        data,
        b"it's $HOME\xff",
    )
    assert run(alice, "exec", name, "head", "-c", "3", stdin=b"piped") == (0, b"pip", b"")
    assert run(alice, "exec", name, "-I", "cat", stdin=b"unread") == (0, b"", b"")
    assert run(alice, "exec", name, stdin=b"echo a shell") == (0, b"a shell\n", b"")
    assert run(alice, "exec", name, "no-such-program")[0] == 127

    refusal = f"bob may not enter Sandbox {name}: it is Private, so only its owner may enter; ask alice"
    assert run(bob, "exec", name, "true") == (125, b"", f"sandgate: {refusal} to invite you\n".encode())


def test_terminal_shows_progress_follows_the_window_and_is_left_as_it_was(alice):
    with contextlib.closing(Terminal()) as window:
        termios.tcsetwinsize(window.keys, (30, 100))
        before = termios.tcgetattr(window.line)
        alice.sandgate("create", "s", "--mount", "d:/workspace", "--no-wait")

        with window.running(command(alice, "exec", "s")) as process:
            window.type(b"", until=b"Waiting for sandbox/s")
            alice.apply(drive())
            alice.ready("s")
            window.type(b"stty size\n", until=b"30 100")
            termios.tcsetwinsize(window.keys, (40, 120))
            window.type(b"until stty size | grep 120; do sleep 0.1; done\n", until=b"40 120")
            window.type(b"sh -c 'echo $((6 * 7))nd; exec sleep 600'\n", until=b"42nd")
            window.type(b"\x03", until=b"^C")
            window.type(b"exit 3\n", until=b"exit 3")
            assert process.wait(30) == 3
        assert termios.tcgetattr(window.line) == before

        with window.running(command(alice, "exec", "s", "sh", "-c", "echo inside; cat")) as process:
            window.type(b"", until=b"inside")
            assert termios.tcgetattr(window.line) != before
            process.terminate()
            assert process.wait(30) == 128 + signal.SIGTERM
        assert termios.tcgetattr(window.line) == before


def test_files_follow_a_sandbox_through_pause_snapshot_fork_and_restore(alice, tmp_path):
    alice.apply(drive())
    acls = tmp_path / "acls.yaml"
    acls.write_text(json.dumps(rules(rw=["/workspace/**", "/workspace/x/y"], deny="/workspace/x")))
    options = "--template t --mount d:/workspace --label team=web --pause-after 2h --delete-after 7d"

    made = alice.sandgate("create", "s", *options.split(), "--acls", acls)
    assert made.stdout == "sandbox/s is ready\n"
    assert "can never take effect" in made.stderr
    sh(alice, "s", "echo first >/data/file; echo drive >/workspace/file")
    assert alice.sandgate("snapshot", "s", "first").stdout.startswith("sandboxsnapshot/first taken (")
    sh(alice, "s", "echo second >/data/file")

    assert alice.sandgate("pause", "s").stdout.startswith("sandbox/s is paused (")
    assert run(alice, "exec", "s") == (
        125,
        b"",
        b"sandgate: sandbox/s is paused; resume it with: sandgate resume s\n",
    )
    assert " ".join(alice.sandgate("status").stdout.split()[8:14]) == "s Paused t alice Shared d"

    assert alice.sandgate("fork", "s", "late").stdout == "sandbox/late is ready, a fork of s\n"
    assert sh(alice, "late", "cat /data/file; ls /workspace") == "second\n"
    alice.sandgate("fork", "--snapshot", "first", "early", "--env", "A=b", "--no-wait")
    assert sh(alice, "early", "cat /data/file; echo $A") == "first\nb\n"
    assert "another Sandbox" in alice.sandgate("restore", "late", "first", check=False).stderr
    assert "restore" not in alice.get("sandbox", "late")["spec"]

    assert alice.sandgate("resume", "s").stdout == "sandbox/s is ready\n"
    assert sh(alice, "s", "cat /data/file; echo later >>/workspace/file") == "second\n"
    assert alice.sandgate("restore", "s", "first").stdout == "sandbox/s restored to first\n"
    assert sh(alice, "s", "cat /data/file /workspace/file") == "first\ndrive\nlater\n"

    screen = " ".join(alice.sandgate("status", "s").stdout.split())
    for fact in (
        "State: Ready",
        f"Pod: {alice.status()['podName']} on",
        "Identity: team=web",
        "Pauses: in 1h5",
        "Deleted: in 6d23h",
        "/workspace: Drive d, read-write,",
        "sandbox deny /workspace/x",
        "/data: no Drive",
    ):
        assert fact in screen


def test_permissions_folders_expiry_and_deletion_need_no_manifest(alice, bob):
    def said(*arguments):
        return alice.sandgate(*arguments).stdout.strip()

    said("drive", "create", "d")
    said("drive", "mkdir", "d:/reports/old", "d:/src")
    assert said("drive", "permit", "d", "team=a:read:/reports") == "drive/d has 1 permission"
    assert "old" in bob.sandgate("drive", "ls", "d", "-l", "team=a").stdout
    assert bob.sandgate("drive", "mkdir", "d:/new", "-l", "team=a", check=False).returncode == 1
    assert "--everyone" in alice.sandgate("drive", "permit", "d", check=False).stderr
    said("drive", "permit", "d", "--everyone")
    said("create", "s", "--template", "t", "--mount", "d:/workspace", "--pause-after", "1h")

    said("expiry", "s", "--delete-after", "2d")
    assert alice.get("sandbox/s")["spec"]["expiry"] == {"deleteAfter": "2d"}
    assert said("expiry", "s", "--never") == "sandbox/s never pauses, and is never deleted"
    assert not alice.get("sandbox/s")["spec"].get("expiry")
    assert alice.sandgate("drive", "delete", "d", "--timeout", "2", check=False).returncode == 1
    assert said("delete", "s") == "sandbox/s deleted"
    support.eventually(lambda: not alice.find("drive/d"))
