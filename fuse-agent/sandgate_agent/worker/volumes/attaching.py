"""Opens the Drive that a spec names. Every function blocks."""

import functools
import os
import pathlib
import shutil
from collections.abc import Callable

from sandgate.rules import policy, types
from sandgate_agent.drive import api, opening
from sandgate_agent.drive.base import errors, options
from sandgate_agent.drive.history import catalog, forks
from sandgate_agent.drive.ops import reports
from sandgate_agent.protocol import messages
from sandgate_agent.store import backends, stores
from sandgate_agent.vfs import clock, grants


@functools.cache
def open_store(store_url: str) -> stores.Store:
    """Making a store client takes longer than attaching does, so a worker keeps each one."""
    return backends.open_store(store_url)


def attach(spec: messages.DriveSpec, *, on_commit: Callable[[], None]) -> api.Drive:
    """Open the Drive if its stored permissions allow. One that no claim names is created if it is missing."""
    store = open_store(spec.store_url)
    if spec.draft_of:
        source = grants.require_source(spec, catalog.describe(store, spec.namespace, spec.draft_of.name))
        metadata = grants.of_draft(spec, source.metadata)
        forks.from_drive(
            store, spec.namespace, spec.name, drive=spec.draft_of.name, born=source.born, metadata=metadata
        )
    require = functools.partial(grants.require, spec)
    open_drive = functools.partial(
        opening.open_drive, _options(spec), on_commit=on_commit, store=store, admit=require
    )
    try:
        drive = open_drive()
    except errors.DriveNotFound:
        require(None)
        catalog.create(store, spec.namespace, spec.name)
        drive = open_drive()
    drive.clock = clock.now
    return drive


def warm_up(directory: str) -> None:
    """Attach a throwaway Drive, since a forked worker must copy each page that it first touches."""
    shutil.rmtree(directory, ignore_errors=True)
    os.makedirs(f"{directory}/store")
    spec = messages.DriveSpec(
        store_url=pathlib.Path(directory, "store").as_uri(),
        namespace="rehearsal",
        name="rehearsal",
        state_dir=f"{directory}/state",
        cache_dir=f"{directory}/cache",
        cache_limit=1 << 20,
        journal_limit=1 << 20,
        writable=True,
        holder="rehearsal",
    )
    try:
        policy.Policy((types.Layer("rehearsal", (types.Rule("/a/**/b", "deny"),)),), mount_path="/a")
        attach(spec, on_commit=lambda: None).abandon()
    finally:
        shutil.rmtree(directory, ignore_errors=True)


def inherit(
    spec: messages.DriveSpec, position: reports.Position | None, *, on_commit: Callable[[], None]
) -> api.Drive | None:
    """Reopen a dead worker's Drive, without checking its grant again. None if a writer's claim has gone."""
    drive = opening.inherit(_options(spec), position, on_commit=on_commit, store=open_store(spec.store_url))
    if drive:
        drive.clock = clock.now
    return drive


def _options(spec: messages.DriveSpec) -> options.Options:
    return options.Options(
        store_url=spec.store_url,
        namespace=spec.namespace,
        name=spec.name,
        state_dir=spec.state_dir,
        cache_dir=spec.cache_dir,
        cache_limit=spec.cache_limit,
        journal_limit=spec.journal_limit,
        writable=spec.writable,
        holder=spec.holder,
        take_over=spec.take_over,
        sandbox_uid=spec.sandbox_uid,
        disk_reserve=spec.disk_reserve,
        private=spec.private,
        quota=spec.quota,
        durability=spec.durability,
    )
