"""The real worker, with faults that a test switches on by making files in the directory that it is given."""

import pathlib
import sys
import time

import trio

from sandgate_agent.drive import api
from sandgate_agent.drive.base import errors, options
from sandgate_agent.store import file_store
from sandgate_agent.worker import process

SWITCHES = pathlib.Path(sys.argv.pop(1))


def stall(name):
    if (SWITCHES / name).exists():
        (SWITCHES / f"{name}.reached").touch()
        while (SWITCHES / name).exists():
            time.sleep(0.01)


def get_range(store, *arguments, real=file_store.FileStore.get_range):
    stall("slow-store")
    return real(store, *arguments)


def put(store, *arguments, real=file_store.FileStore.put):
    stall("slow-upload")
    if (SWITCHES / "failing-store").exists():
        raise errors.StoreUnavailable("the store is switched off")
    return real(store, *arguments)


def fsync(drive, real=api.Drive.fsync):
    if (SWITCHES / "slow-disk").exists():
        return errors.WouldBlock("the disk is slow", lambda: stall("slow-disk"))
    return real(drive)


def lookup(drive, parent, name, real=api.Drive.lookup):
    if name == b"bug":
        raise ZeroDivisionError("a bug in a handler")
    return real(drive, parent, name)


async def wait_readable(fd, real=trio.lowlevel.wait_readable):
    if isinstance(fd, int) and (SWITCHES / "false-alarm").exists():
        (SWITCHES / "false-alarm").unlink()
    else:
        await real(fd)


def listdir(drive, *arguments, real=api.Drive.listdir, **limits):
    if drive.getattr(arguments[0]).name == b"slow" and (SWITCHES / "slow-listing").exists():
        raise errors.WouldBlock("the listing is slow", lambda: stall("slow-listing"))
    return real(drive, *arguments, **limits)


def settings(real=options.Options, **given):
    return real(**given, timeout=3.0 if (SWITCHES / "short-timeout").exists() else 30.0)


file_store.FileStore.get_range, file_store.FileStore.put = get_range, put
api.Drive.fsync, api.Drive.lookup, api.Drive.listdir = fsync, lookup, listdir
trio.lowlevel.wait_readable = wait_readable
options.Options = settings
process.main()
