"""Opening a Drive, and finishing the work of a writer that died. Both block."""

from collections.abc import Callable

from msgspec.structs import replace

from sandgate_agent.drive import api, reader
from sandgate_agent.drive.base import errors, options
from sandgate_agent.drive.format import head
from sandgate_agent.drive.journal import state_directory
from sandgate_agent.drive.ops import reports
from sandgate_agent.drive.writing import attaching, writer
from sandgate_agent.store import stores

LOCK_TIMEOUT = 3.0  # seconds for a dying process to let go of its state directory


def open_drive(
    settings: options.Options,
    *,
    on_commit: Callable[[], None] | None = None,
    store: stores.Store | None = None,
    admit: Callable[[head.Metadata], None] = lambda metadata: None,
) -> api.Drive:
    """Attach to a Drive that `catalog.create` has made. A writer resumes from its state directory.

    A reader calls `on_commit`, from its own thread, when `Drive.advance` has a newer commit to move to;
    without `on_commit` it moves by itself. `store` replaces the one that `settings.store_url` names.

    `admit` may refuse by raising. A new writer gives it the metadata of the very `head` that it replaces.

    A state directory from before a take-over is rescued as by `recover`, and then used afresh.

    Raises `DriveNotFound`, `DriveInUse` (naming the holder), `StateInUse`, `Fenced`, `Damaged`,
    `JournalFailed`, `StoreUnavailable` or `Misconfigured`.
    """
    location = head.locate(store or settings.store_url, settings.namespace, settings.name, settings.timeout)
    if not settings.writable:
        admit(location.read_live_drive().metadata)
        return api.Drive(reader.Reader(location, settings, on_commit), settings)
    directory = state_directory.StateDirectory(settings.state_dir)
    try:
        session = attaching.resume(location, settings, directory)
        if not isinstance(session, writer.Writer):
            session = attaching.acquire(location, settings, directory, admit)
    except BaseException:
        directory.unlock()
        raise
    return api.Drive(session, settings)


def inherit(
    settings: options.Options,
    position: reports.Position | None,
    *,
    on_commit: Callable[[], None] | None = None,
    store: stores.Store | None = None,
) -> api.Drive | None:
    """Take over from a process that died since the last boot. Only after an undo or a merge that
    was cut short does this wait for the store.

    A reader starts at the `position` that the other had. A writer continues the claim in its state directory,
    and never makes a new one: the result is None if there is none. Unlinked files stay until `drop_unheld`.
    """
    location = head.locate(store or settings.store_url, settings.namespace, settings.name, settings.timeout)
    if not settings.writable:
        return api.Drive(reader.Reader(location, settings, on_commit, position), settings)
    if not state_directory.exists(settings.state_dir):
        return None
    directory, session = state_directory.StateDirectory(settings.state_dir, timeout=LOCK_TIMEOUT), None
    try:
        session = attaching.inherit(location, replace(settings, keep_orphans=True), directory)
    finally:
        if session is None:
            directory.unlock()
    return api.Drive(session, settings) if session else None


def recover(
    state_dir: str,
    *,
    cache_dir: str,
    cache_limit: int,
    timeout: float = 30.0,
    store: stores.Store | None = None,
) -> str | None:
    """Replay a dead writer's journal, publish it and give the Drive up.

    If the writer was fenced, what it had not published becomes a snapshot, whose name is returned.

    Once this returns, the directory can be deleted. After an error it must be kept: `StateInUse` means that
    the writer is alive, `Fenced` that the store no longer has the commit that the journal continues, and
    `StoreUnavailable` that this should be called again.
    """
    if not state_directory.exists(state_dir):
        return None
    directory = state_directory.StateDirectory(state_dir)
    try:
        identity = directory.identity()
        if identity is None:
            return None
        settings = options.Options(
            store_url=identity.store_url,
            namespace=identity.namespace,
            name=identity.name,
            holder=identity.holder,
            sandbox_uid=identity.sandbox_uid,
            state_dir=state_dir,
            cache_dir=cache_dir,
            cache_limit=cache_limit,
            timeout=timeout,
        )
        location = head.locate(store or settings.store_url, settings.namespace, settings.name, timeout)
        try:
            return _publish_and_release(location, settings, directory)
        except errors.Fenced:
            # Another writer may have taken over just now, and then the journal must be rescued.
            directory.unlock()
            directory = state_directory.StateDirectory(state_dir)
            return _publish_and_release(location, settings, directory)
    finally:
        directory.unlock()


def _publish_and_release(
    location: head.DriveLocation, settings: options.Options, directory: state_directory.StateDirectory
) -> str | None:
    session = attaching.resume(location, settings, directory)
    if not isinstance(session, writer.Writer):
        return session
    try:
        session.close()
    finally:
        session.abandon()
    return None
