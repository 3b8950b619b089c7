"""Forks real workers, as the agent does, and has them die where a test says.

A file named `die` in the test's directory holds a point and an opcode, and goes when it takes effect.
"""

import gc
import os
import pathlib
import signal
import socket
import sys
import time
import traceback

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.journal import journal, state_directory
from sandgate_agent.drive.writing import replacement
from sandgate_agent.fuse import dispatcher, invalidator
from sandgate_agent.fuse.cache import handles
from sandgate_agent.fuse.transport import device
from sandgate_agent.protocol import messages, resume_log
from sandgate_agent.store import file_store
from sandgate_agent.worker import process

STALLS = {"get_range": "slow-store", "put": "slow-upload"}

home = pathlib.Path()
opcode = 0


def reached(point):
    switch = home / "die"
    if switch.exists() and switch.read_text() in (point, f"{point} {opcode}"):
        switch.unlink()
        os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(60)


def attempt(self, request, real=dispatcher.Dispatcher._attempt):
    global opcode
    opcode = request.opcode
    return real(self, request)


def append(*arguments, real=journal.Journal.append):
    reached("before-journal")
    result = real(*arguments)
    reached("after-journal")
    return result


def reply(*arguments, real=device.Device.reply):
    reached("before-reply")
    real(*arguments)


def set_base(*arguments, real=state_directory.StateDirectory.set_base):
    reached("after-head")
    real(*arguments)


def swap(*arguments, real=replacement.Replacement._swap):
    real(*arguments)
    reached("replaced")


async def invalidate(self, names=(), inodes=(), real=device.Device.invalidate):
    names, inodes = list(names), list(inodes)
    if names or inodes:
        reached("before-invalidating")
    await real(self, names, inodes)


async def recheck(self, real=invalidator.Invalidator.recheck):
    (home / "rechecked").touch()
    await real(self)


def through_switches(real):
    def method(*arguments, **options):
        if (home / "no-store").exists():
            raise errors.StoreUnavailable("the store is switched off")
        if (switch := home / STALLS.get(real.__name__, "never")).exists():
            switch.with_suffix(".reached").touch()
            while switch.exists():
                time.sleep(0.01)
        return real(*arguments, **options)

    return method


def serve(connection):
    global home
    while (received := socket.recv_fds(connection, 4096, 5))[0]:
        message, (*fds, log), _, _ = received
        if (pid := os.fork()) == 0:
            try:
                connection.close()
                os.dup2(log, 2)
                signal.alarm(480)  # as `mounts.LIFETIME`
                home = pathlib.Path(message.decode())
                cached = (home / "write-cache").exists()
                process.run(*fds, features=messages.Features(messages.Features.WRITE_CACHE * cached))
            except BaseException:
                traceback.print_exc()
            finally:
                os._exit(0)
        for fd in (*fds, log):
            os.close(fd)
        handle = os.pidfd_open(pid)
        socket.send_fds(connection, [b"%d" % pid], [handle])
        os.close(handle)


dispatcher.Dispatcher._attempt, journal.Journal.append, device.Device.reply = attempt, append, reply
state_directory.StateDirectory.set_base, device.Device.invalidate = set_base, invalidate
invalidator.Invalidator.recheck, replacement.Replacement._swap = recheck, swap
for name in ("get", "get_range", "put", "create", "swap", "list", "list_page", "delete", "delete_many"):
    setattr(file_store.FileStore, name, through_switches(getattr(file_store.FileStore, name)))
handles.MAX_OPEN, resume_log.MIN_TAIL_BYTES = 200, 16 << 10
assert sorted(os.listdir("/proc/self/task")) == [str(os.getpid())], "importing started a thread"
gc.freeze()
signal.signal(signal.SIGCHLD, signal.SIG_IGN)
serve(socket.socket(fileno=int(sys.argv[1])))
