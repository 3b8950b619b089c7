"""`sandgate mount`: one volume at the root of its own connection, driven by signals instead of an agent."""

import contextlib
import gc
import pathlib
import signal
from collections.abc import AsyncIterator
from typing import TYPE_CHECKING, Protocol

import trio
from msgspec.structs import replace

from sandgate.rules import advice, types
from sandgate_agent.drive.base import errors
from sandgate_agent.drive.history import catalog
from sandgate_agent.fuse import dispatcher
from sandgate_agent.fuse.transport import event_loop
from sandgate_agent.protocol import messages, resume_log
from sandgate_agent.store import probe
from sandgate_agent.system import heap
from sandgate_agent.worker import mountpoint, status_feed
from sandgate_agent.worker.connection import Connection

if TYPE_CHECKING:
    from sandgate_agent.fuse import libfuse


class Failed(Exception):
    """The message says what went wrong and what to do."""


class Console(Protocol):
    """What the command line provides to the mount."""

    def layers(self) -> tuple[types.Layer, ...]:
        """The rules as they are now. Raises ValueError if they cannot be used."""

    def announce(self, word: str) -> None: ...

    def warn(self, message: str) -> None: ...


def run(
    volume: messages.DataVolume,
    directory: pathlib.Path,
    *,
    audit: messages.AuditSpec | None,
    console: Console,
    through_libfuse: bool = False,
    features: messages.Features = messages.Features.NONE,
) -> None:
    """Serve until SIGTERM, SIGINT or an unmount, then publish. Raises `Failed`."""
    gc.freeze()  # the modules never become garbage, so the collector need not walk them again and again
    heap.share()
    heap.reuse()
    if failure := trio.run(_run, volume, directory, audit, console, through_libfuse, features):
        raise failure


async def _run(
    volume: messages.DataVolume,
    directory: pathlib.Path,
    audit: messages.AuditSpec | None,
    console: Console,
    through_libfuse: bool,
    features: messages.Features,
) -> Failed | None:
    with trio.open_signal_receiver(signal.SIGHUP, signal.SIGINT, signal.SIGTERM) as signals:
        async with event_loop.running() as loop:
            mount = _Mount(loop, volume, directory, console, through_libfuse=through_libfuse)
            try:
                try:
                    await mount.start(audit, features)
                    await mount.serve(signals)
                finally:
                    await mount.stop()
            except Failed as failure:
                return failure  # the nursery would wrap it in a group
    return None


class _Mount:
    """The mount's life: `start`, `serve` and `stop`."""

    def __init__(
        self,
        loop: event_loop.EventLoop,
        volume: messages.DataVolume,
        directory: pathlib.Path,
        console: Console,
        *,
        through_libfuse: bool,
    ) -> None:
        assert volume.drive is not None
        self._loop = loop
        self._volume = volume
        self._drive = volume.drive
        self._directory = directory
        self._console = console
        self._connection = Connection(loop, resume_log.ResumeLog(), single_volume=True)
        self._dispatcher: dispatcher.Dispatcher | libfuse.Dispatcher
        if through_libfuse:
            from sandgate_agent.fuse import libfuse as adapter

            self._dispatcher = adapter.Dispatcher(loop, self._connection.server, self._connection.recorder)
        else:
            self._dispatcher = dispatcher.Dispatcher(loop, self._connection.server, self._connection.recorder)
        self._status_feed = status_feed.StatusFeed(self._connection)
        self._device: bytes | None = None

    async def start(self, audit: messages.AuditSpec | None, features: messages.Features) -> None:
        self._prepare_directory()
        self._connection.recorder.configure(audit)
        try:
            if self._drive.writable:
                await self._loop.run_in_thread(lambda: probe.check(self._drive.store_url), on_store=True)
            await self._connection.configure(self._volume)
        except errors.DriveInUse as error:
            remedy = (
                "stop it, resume it with its --state, or use --take-over and go on without its last writes"
            )
            raise Failed(f"{error}; {remedy}") from error
        except errors.StateInUse as error:
            raise Failed(f"--state: {error}") from error
        except (errors.DriveError, ValueError, OSError) as error:
            raise Failed(str(error)) from error

        try:
            self._connection.server.device.fd = mountpoint.mount(self._directory)
        except OSError as error:
            remedy = "check that /dev/fuse can be opened and, unless you are root, that fuse3 is installed"
            raise Failed(f"cannot mount on {self._directory}: {error.strerror}; {remedy}") from error
        self._device = mountpoint.device(self._directory)
        self._connection.server.mount_path = str(self._directory)
        self._connection.set_features(features)
        self._dispatcher.start([])
        await self._connection.finish_changes()
        self._console.announce("mounted")

    async def serve(self, signals: AsyncIterator[int]) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._handle_signals, signals, nursery.cancel_scope)
            nursery.start_soon(self._report_faults)
            await self._dispatcher.disconnected.wait()
            nursery.cancel_scope.cancel()

    async def stop(self) -> None:
        done = await self._connection.handle(messages.Release())
        # Someone may have unmounted this one, and mounted another in its place.
        if self._device and self._device == mountpoint.device(self._directory):
            try:
                mountpoint.detach(self._directory)
            except OSError as error:
                self._console.warn(f"cannot unmount {self._directory}: {error.strerror}")
        for fault in done.errors.values():
            raise Failed(f"{fault}. What is not published stays in {self._drive.state_dir}")

    def _prepare_directory(self) -> None:
        try:
            mountpoint.clear_dead(self._directory)
            if mountpoint.device(self._directory):
                remedy = "stop that mount, or choose another directory"
                raise Failed(
                    f"a Drive is already mounted on {self._directory}; {remedy}{self._writer_hint()}"
                )
            self._directory.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise Failed(f"cannot mount on {self._directory}: {error.strerror}; name a directory") from error

    def _writer_hint(self) -> str:
        drive = self._drive
        with contextlib.suppress(errors.DriveError):
            found = catalog.describe(drive.store_url, drive.namespace, drive.name)
            if found and found.holder:
                return f". The Drive's writer is {found.holder}"
        return ""

    async def _handle_signals(self, signals: AsyncIterator[int], serving: trio.CancelScope) -> None:
        async for number in signals:
            if number != signal.SIGHUP:
                break
            await self._reload()
        serving.cancel()

    async def _reload(self) -> None:
        try:
            layers = await self._loop.run_in_thread(self._console.layers, on_store=False)
        except ValueError as error:
            self._connection.recorder.record_rules(self._volume.mount_path, (), error=str(error))
            self._console.warn(f"{error}\nthe old rules stay in force")
            return
        try:
            await self._connection.configure(replace(self._volume, layers=layers))
        except OSError as error:
            self._console.warn(
                f"the kernel's cache may not follow the new rules ({error}); send SIGHUP again"
            )
        else:
            self._console.announce("applied")

    async def _report_faults(self) -> None:
        reported, advised = None, None
        async for change in self._status_feed.changes():
            for status in change.volumes.values():
                if status.fault and status.fault != reported:
                    self._console.warn(status.fault)
                for each in status.advice.tracked if status.advice and status.advice != advised else ():
                    self._console.warn(f"warning: {advice.about_git(each, names_files=True)}")
                reported, advised = status.fault, status.advice or advised
                if not status.unpublished_bytes:
                    heap.trim()
