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

from sandgate_agent.drive import errors
from sandgate_agent.drive.backends import filestore
from sandgate_agent.drive.local import journal, state
from sandgate_agent.fs import coherence, device, handles, pump, worker
from sandgate_agent.fs.resuming import notebook

STALLS = {"get_range": "slow-store", "put": "slow-upload"}

home = pathlib.Path()
opcode = 0


def reached(point):
    switch = home / "die"
    if switch.exists() and switch.read_text() in (point, f"{point} {opcode}"):
        switch.unlink()
        os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(60)


def attempt(self, request, real=pump.Pump._attempt):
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


def set_base(*arguments, real=state.Directory.set_base):
    reached("after-head")
    real(*arguments)


async def invalidate(self, names=(), inodes=(), real=device.Device.invalidate):
    names, inodes = list(names), list(inodes)
    if names or inodes:
        reached("before-invalidating")
    await real(self, names, inodes)


async def recheck(self, real=coherence.Coherence.recheck):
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


def serve(line):
    global home
    while (received := socket.recv_fds(line, 4096, 5))[0]:
        message, (*fds, log), _, _ = received
        if (pid := os.fork()) == 0:
            try:
                line.close()
                os.dup2(log, 2)
                signal.alarm(120)
                home = pathlib.Path(message.decode())
                worker.run(*fds)
            except BaseException:
                traceback.print_exc()
            finally:
                os._exit(0)
        for fd in (*fds, log):
            os.close(fd)
        handle = os.pidfd_open(pid)
        socket.send_fds(line, [b"%d" % pid], [handle])
        os.close(handle)


pump.Pump._attempt, journal.Journal.append, device.Device.reply = attempt, append, reply
state.Directory.set_base, device.Device.invalidate = set_base, invalidate
coherence.Coherence.recheck = recheck
for name in ("get", "get_range", "put", "create", "swap", "list", "delete"):
    setattr(filestore.FileStore, name, through_switches(getattr(filestore.FileStore, name)))
handles.MAX_OPEN, notebook.MIN_TAIL_BYTES = 200, 16 << 10
assert sorted(os.listdir("/proc/self/task")) == [str(os.getpid())], "importing started a thread"
gc.freeze()
signal.signal(signal.SIGCHLD, signal.SIG_IGN)
serve(socket.socket(fileno=int(sys.argv[1])))
