"""A connection that outlives its workers, held as the agent holds it."""

import contextlib
import os
import pathlib
import select
import signal
import socket
import subprocess
import sys
import threading

from agent.support import mounts

from sandgate_agent.protocol import messages

MAX_OPEN = 200  # as forking_worker.py has it


@contextlib.contextmanager
def fork_server():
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


class Forked:
    def __init__(self, pid, handle):
        self.pid, self._handle = pid, open(handle, "rb")  # noqa: SIM115

    def kill(self):
        with contextlib.suppress(ProcessLookupError):
            signal.pidfd_send_signal(self._handle.fileno(), signal.SIGKILL)

    def wait(self, seconds):
        assert select.select([self._handle], [], [], seconds)[0], "the worker has not exited"

    def __del__(self):
        self._handle.close()


class Pod(mounts.Worker):
    """`program` is the socket of a `fork_server`."""

    def __init__(self, home, name, program):
        self.forks, self._device = program, None
        super().__init__(home, name, program)
        # Whatever is stuck on the mount is only freed once every holder has let go.
        self._watchdog = threading.Timer(mounts.LIFETIME, self._let_go)
        self._watchdog.start()

    def spawn(self, program, fds):
        self._device = self._device or os.dup(fds[0])
        with self.log.open("a") as log:
            socket.send_fds(program, [bytes(self.home)], [*fds, log.fileno()])
        pid, (handle,), _, _ = socket.recv_fds(program, 32, 1)
        return Forked(int(pid), handle)

    def die(self, point, opcode=None):
        """See forking_worker.py."""
        (self.home / "die.new").write_text(point if opcode is None else f"{point} {opcode}")
        (self.home / "die.new").rename(self.home / "die")

    def await_death(self):
        with contextlib.suppress(ConnectionResetError):
            while self.control.recv(1 << 16):
                pass

    def kill(self):
        self.process.kill()
        self.await_death()

    def leave(self):
        """End the worker in good order."""
        self.control.close()
        self.process.wait(mounts.PATIENCE)

    def start(self):
        self.control.close()
        self.port.close()
        self.launch(self._device, self.forks)

    def in_force(self, **options):
        return messages.Configure(volumes=tuple(self.volumes.values()), audit=self.audit, **options)

    def resume(self, **options):
        self.start()
        assert self.answer(self.in_force(**options)) == messages.Done()

    def crash(self):
        self.kill()
        self.resume()

    def close(self):
        self._watchdog.cancel()
        self._let_go()
        super().close()

    def _let_go(self):
        self.process.kill()
        if self._device is not None:
            device, self._device = self._device, None
            os.close(device)


class Crashing(Pod):
    """Each change goes to a worker that has just taken over."""

    def attempt(self, directory="workspace", **changes):
        self.crash()
        return super().attempt(directory, **changes)
