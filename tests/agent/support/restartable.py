"""A connection that outlives its workers, held as the agent holds it."""

import contextlib
import os
import pathlib
import re
import select
import signal
import socket
import subprocess
import sys
import threading

from agent.support import mounts

from sandgate_agent.protocol import messages

MAX_OPEN = 200  # as forking_worker.py has it
CAN_RESEND = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) >= (6, 9)


@contextlib.contextmanager
def start_fork_server():
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    command = [sys.executable, pathlib.Path(__file__).with_name("forking_worker.py"), str(theirs.fileno())]
    with subprocess.Popen(command, pass_fds=[theirs.fileno()]), ours:
        theirs.close()
        yield ours


def thread_states(pid):
    states = []
    for thread in pathlib.Path(f"/proc/{pid}/task").iterdir():
        with contextlib.suppress(OSError):
            states.append((thread / "stat").read_text().rpartition(")")[2].split()[0])
    return states


class ForkedProcess:
    """The part of `subprocess.Popen` that the tests use, for a process that is not their child."""

    def __init__(self, pid, handle):
        self.pid, self._handle = pid, open(handle, "rb")  # noqa: SIM115

    def kill(self):
        with contextlib.suppress(ProcessLookupError):
            signal.pidfd_send_signal(self._handle.fileno(), signal.SIGKILL)

    def wait(self, seconds):
        assert select.select([self._handle], [], [], seconds)[0], "the worker has not exited"

    def __del__(self):
        self._handle.close()


class RestartableWorker(mounts.Worker):
    """Keeps the connection and the resume log, so that a new worker can take over from a dead one.

    `program` is the socket that `start_fork_server` yields.
    """

    def __init__(self, home, name, program):
        self.fork_server, self._device = program, None
        super().__init__(home, name, program)
        # A call that is stuck on the mount only fails once every descriptor of the connection is closed.
        self._watchdog = threading.Timer(mounts.LIFETIME, self._kill_and_close_device)
        self._watchdog.start()

    def spawn(self, program, fds):
        self._device = self._device or os.dup(fds[0])
        with self.log.open("a") as log:
            socket.send_fds(program, [bytes(self.home)], [*fds, log.fileno()])
        pid, (handle,), _, _ = socket.recv_fds(program, 32, 1)
        return ForkedProcess(int(pid), handle)

    def die_at(self, point, opcode=None):
        """Have the worker kill itself when it next reaches this point. See forking_worker.py."""
        (self.home / "die.new").write_text(point if opcode is None else f"{point} {opcode}")
        (self.home / "die.new").rename(self.home / "die")

    def await_death(self):
        with contextlib.suppress(ConnectionResetError):
            while self.control.recv(1 << 16):
                pass

    def kill(self):
        self.process.kill()
        self.await_death()

    def shut_down(self):
        """End the worker cleanly."""
        self.control.close()
        self.process.wait(mounts.TIMEOUT)

    def start(self):
        self.control.close()
        self.port.close()
        self.launch(self._device, self.fork_server)

    def in_force(self, **options):
        return messages.Configure(
            volumes=tuple(self.volumes.values()), audit=self.audit, watchers=self.watchers, **options
        )

    def resume(self, **options):
        self.start()
        assert self.request(self.in_force(**options)) == messages.Done()

    def crash(self):
        self.kill()
        self.resume()

    def close(self):
        self._watchdog.cancel()
        self._kill_and_close_device()
        super().close()

    def _kill_and_close_device(self):
        self.process.kill()
        if self._device is not None:
            device, self._device = self._device, None
            os.close(device)


class CrashingWorker(RestartableWorker):
    """Each change goes to a worker that has just taken over. Before Linux 6.9 that takes a clean ending."""

    def try_configure(self, directory="workspace", **changes):
        self.kill() if CAN_RESEND else self.shut_down()
        self.resume()
        return super().try_configure(directory, **changes)
