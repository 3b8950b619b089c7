"""Real mounts for tests: a worker driven as the node agent drives it, and the `sandgate mount` command."""

import contextlib
import ctypes
import errno
import json
import os
import pathlib
import queue
import signal
import socket
import subprocess
import sys
import threading
import time

import msgspec
import pytest

from sandgate.rules.types import Layer, Rule
from sandgate_agent.protocol import messages
from sandgate_agent.system import frames

TIMEOUT = 60
# A server dies by itself after this long, which frees whatever is stuck on its mount.
LIFETIME = 480
NOSUID_NODEV, BIND, DETACH = 6, 4096, 2
REMOUNT, NOATIME = 32, 1024
NOREPLACE, EXCHANGE = 1, 2
KEEP_SIZE, PUNCH, ZERO = 1, 3, 16
USER = 1000
WITH_WRITE_CACHE = (pathlib.Path(__file__).with_name("caching_worker.py"),)
THROUGH_LIBFUSE = (pathlib.Path(__file__).with_name("libfuse_worker.py"),)
CLOCK_REALTIME_COARSE = 5

OFFLINE = {
    "npm_config_offline": "true",
    "npm_config_audit": "false",
    "npm_config_fund": "false",
    "npm_config_update_notifier": "false",
    "PIP_NO_INDEX": "1",
    "PIP_DISABLE_PIP_VERSION_CHECK": "1",
    "UV_OFFLINE": "1",
    "UV_NO_CONFIG": "1",
    "UV_PYTHON": "/usr/bin/python3",
    "CARGO_NET_OFFLINE": "true",
    "GIT_CONFIG_NOSYSTEM": "1",
}

libc = ctypes.CDLL(None, use_errno=True)


def call(function, *arguments):
    if function(*(os.fsencode(a) if isinstance(a, str | os.PathLike) else a for a in arguments)):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def rename2(source, target, flags):
    call(libc.renameat2, -100, source, -100, target, flags)


def fallocate(fd, mode, offset, length):
    call(libc.fallocate, fd, mode, ctypes.c_long(offset), ctypes.c_long(length))


def unmount(path):
    while libc.umount2(os.fsencode(path), DETACH) == 0:
        pass


def mounts_on(path):
    table = pathlib.Path("/proc/self/mountinfo").read_text()
    return [line.split()[4] for line in table.splitlines()].count(str(path).replace(" ", r"\040"))


@contextlib.contextmanager
def refused(code=errno.EACCES):
    with pytest.raises(OSError, match=os.strerror(code)):
        yield


def eventually(condition):
    deadline = time.monotonic() + TIMEOUT
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return result


def seeds(quick):
    """The first `quick` seeds. SANDGATE_SEEDS=100-200 runs those instead."""
    first, _, end = os.environ.get("SANDGATE_SEEDS", f"0-{quick}").partition("-")
    return range(int(first), int(end))


def next_tick():
    """Before Linux 6.13, files that change within one tick of the kernel's clock get the same time."""
    now = time.time_ns()
    while time.clock_gettime_ns(CLOCK_REALTIME_COARSE) <= now:
        time.sleep(0.001)


def errno_of(function, *arguments):
    try:
        function(*arguments)
    except OSError as error:
        return error.errno
    return 0


def run(*command, user=None, check=True, wait=TIMEOUT, **options):
    identity = {} if user is None else {"user": user, "group": user, "extra_groups": []}
    done = subprocess.run(command, capture_output=True, text=True, timeout=wait, **identity, **options)
    assert not check or done.returncode == 0, done.stderr
    return done


def put(root, files):
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(content)


def layer(*rules, name="sandbox"):
    """From rules such as "deny **/.env except a/.env", whose paths are relative to /workspace."""

    def rule(text):
        access, globs = text.split(" ", 1)
        path, *exceptions = (f"/workspace/{each}" for each in globs.split(" except "))
        return Rule(path, access, tuple(exceptions))

    return Layer(name, tuple(map(rule, rules)))


def read_records(file):
    lines = file.read_bytes().splitlines() if file.exists() else []
    return [json.loads(line) for line in lines]


def _spawn(command, **options):
    return subprocess.Popen(command, preexec_fn=lambda: signal.alarm(LIFETIME), **options)


class Worker:
    """A worker process on its own FUSE connection. The test plays the agent's part."""

    def __init__(self, home, name, program=("-m", "sandgate_agent.worker.process")):
        self.home, self.name = home, name
        self.root = home / f"{name}.connection"
        self.log = home / f"{name}.log"
        self.audit = messages.AuditSpec(file=str(home / f"{name}.audit"), namespace="team", sandbox=name)
        self.watchers = messages.Watchers(mount=str(self.root))
        self.statuses = []
        self.volumes = {}
        self._binds = []
        self.root.mkdir()
        device = os.open("/dev/fuse", os.O_RDWR)
        options = f"fd={device},rootmode=40000,user_id=0,group_id=0,allow_other,default_permissions"
        call(libc.mount, "sandgate", self.root, "fuse.sandgate", NOSUID_NODEV, options)
        self.resume_log = os.memfd_create("resume-log")
        self.launch(device, program)
        os.close(device)

    def launch(self, device, program):
        self.control, theirs = socket.socketpair()
        self.control.settimeout(TIMEOUT)
        self.port, their_port = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs, their_port:
            self.process = self.spawn(
                program, [device, theirs.fileno(), their_port.fileno(), self.resume_log]
            )

    def spawn(self, program, fds):
        with self.log.open("w") as log:
            return _spawn([sys.executable, *program, *map(str, fds)], pass_fds=fds, stderr=log)

    def drive(self, name="project", **changes):
        """The spec of a Drive in the test's store, with this worker's own state directory and cache."""
        settings = {
            "store_url": (self.home / "store").as_uri(),
            "namespace": "team",
            "name": name,
            "state_dir": str(self.home / f"{self.name}.{name}.state"),
            "cache_dir": str(self.home / f"{self.name}.cache"),
            "cache_limit": 64 << 20,
            "journal_limit": 64 << 20,
            "writable": True,
            "holder": self.name,
        }
        return messages.DriveSpec(**settings | changes)

    def errors_of(self, request):
        """Send a request, and return the errors in its `Done`."""
        return self.request(request).errors

    def request(self, request):
        self.control.sendall(frames.encode(request))
        while not isinstance(reply := self.receive(), messages.Done):
            pass
        return reply

    def receive(self):
        reply = msgspec.msgpack.decode(self._read(int.from_bytes(self._read(4))), type=messages.Reply)
        if isinstance(reply, messages.Status):
            self.statuses.append(reply)
        return reply

    def try_configure(self, directory="workspace", **changes):
        """Change one volume, and return the errors. A volume with `files` is a RunVolume."""
        if "files" in changes:
            blank = messages.RunVolume(directory=directory)
        else:
            blank = messages.DataVolume(directory=directory, mount_path="/workspace")
        changed = msgspec.structs.replace(self.volumes.get(directory, blank), **changes)
        volumes = self.volumes | {directory: changed}
        errors = self.errors_of(
            messages.Configure(volumes=tuple(volumes.values()), audit=self.audit, watchers=self.watchers)
        )
        if not errors:
            self.volumes = volumes
        return errors

    def configure(self, directory="workspace", *, at=None, **changes):
        """As `try_configure`, but it must work. Returns where the volume is bind-mounted."""
        assert self.try_configure(directory, **changes) == {}
        target = at or self.home / f"{self.name}.{directory}"
        if target not in self._binds:
            target.mkdir(exist_ok=True)
            call(libc.mount, self.root / directory, target, None, BIND, None)
            self._binds.append(target)
        return target

    def rules(self, *rules):
        self.configure(layers=(layer(*rules),))

    def no_rules(self):
        self.configure(layers=())

    def release(self):
        assert self.errors_of(messages.Release()) == {}

    def records(self, **wanted):
        found = read_records(pathlib.Path(self.audit.file))
        return [record for record in found if wanted.items() <= record.items()]

    def unmount(self):
        for path in (*self._binds, self.root):
            unmount(path)
        self._binds.clear()

    def close(self):
        self.control.close()
        self.port.close()
        self.process.kill()
        self.unmount()
        self.process.wait(TIMEOUT)
        if self.resume_log is not None:
            os.close(self.resume_log)
            self.resume_log = None

    def _read(self, size):
        data = b""
        while len(data) < size:
            piece = self.control.recv(size - len(data))
            assert piece, f"the worker has gone: {self.log.read_text()}"
            data += piece
        return data


class MovableDrive:
    """A Drive that can move to another node: a new worker, with its own state directory and cache."""

    def __init__(self, start_worker):
        self._start_worker, self._moves = start_worker, 0
        self._attach()

    def publish(self):
        assert self.worker.errors_of(messages.Flush(directory="workspace")) == {}

    def move(self):
        """The path stays the same, as /workspace does."""
        self.worker.release()
        self.worker.close()
        self._moves += 1
        old = self.worker.volumes["workspace"]
        self._attach(layers=old.layers, uid=old.uid, gid=old.gid)

    def _attach(self, **settings):
        self.worker = self._start_worker(f"node{self._moves}")
        at = self.worker.home / "workspace"
        self.path = self.worker.configure(drive=self.worker.drive(), at=at, **settings)


class Command:
    """A running `sandgate mount`."""

    def __init__(self, home, directory, *options, drive="team/project"):
        self.directory = home / directory
        self._lines = queue.Queue()
        self._log = home / f"command-{time.monotonic_ns()}.log"
        program = pathlib.Path(sys.executable).with_name("sandgate")
        with self._log.open("w") as log:
            self.process = _spawn(
                [program, "mount", (home / "store").as_uri(), drive, directory, *options],
                cwd=home,
                env=os.environ | {"XDG_STATE_HOME": str(home / "xdg")},
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
            )
        threading.Thread(target=self._listen, daemon=True).start()

    @property
    def stderr(self):
        return self._log.read_text()

    def expect(self, word):
        assert self._lines.get(timeout=TIMEOUT) == word, self.stderr
        return self

    def exit_code(self):
        """Waits for the end, and for nothing more to have been printed."""
        self.expect(None)
        return self.process.wait(TIMEOUT)

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return self.exit_code()

    def close(self):
        self.process.kill()
        unmount(self.directory)
        self.process.wait(TIMEOUT)

    def _listen(self):
        with self.process.stdout as lines:
            for line in lines:
                self._lines.put(line.rstrip("\n"))
        self._lines.put(None)
