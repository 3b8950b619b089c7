"""Collecting the whole store for the operator, a slice of time for each request."""

import math
import pathlib
import threading
import time

from sandgate import storage
from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head
from sandgate_agent.drive.gc import collect
from sandgate_agent.store import stores

# How long a namespace that is part done waits for the store, before the others get their turn.
OUTAGE_SECONDS = 600.0


class Collection:
    """Keeps one file of progress in `folder` for each namespace that is part done."""

    def __init__(self, folder: pathlib.Path) -> None:
        self._folder = folder
        self._lock = threading.Lock()  # a new operator may ask while its predecessor's slice still runs
        self._failing_since: float | None = None

    def advance(self, store: stores.Store, request: storage.Collect) -> storage.Collected:
        """Blocks."""
        with self._lock:
            deadline = time.monotonic() + (math.inf if request.seconds is None else request.seconds)
            policy = collect.Policy(keep_trash=request.keep_trash, repack=request.repack)
            packs, size = 0, 0
            faults: list[str] = []
            for namespace in (each for each in collect.namespaces(store) if each >= request.resume):
                done: collect.Collected | None
                try:
                    done = collect.advance(
                        head.locate_namespace(store, namespace),
                        policy,
                        str(self._folder / f"{namespace}.sqlite"),
                        should_pause=lambda: time.monotonic() >= deadline,
                    )
                except errors.DriveError as error:
                    if namespace == request.resume and self._may_pass(error):
                        return storage.Collected(packs=packs, bytes=size, faults=faults, resume=namespace)
                    faults.append(f"{namespace}: {error}")
                    done = collect.Collected(0, 0)
                self._failing_since = None
                if done is None:
                    return storage.Collected(packs=packs, bytes=size, faults=faults, resume=namespace)
                packs, size = packs + done.packs, size + done.bytes
            return storage.Collected(packs=packs, bytes=size, faults=faults)

    def _may_pass(self, error: errors.DriveError) -> bool:
        if not isinstance(error, errors.StoreUnavailable):
            return False
        self._failing_since = self._failing_since or time.monotonic()
        return time.monotonic() - self._failing_since < OUTAGE_SECONDS
