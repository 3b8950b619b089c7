"""A pod's checkpoints: restoring the one that it starts from, and taking new ones."""

import asyncio
import contextlib
import logging
import os
import time
from collections.abc import Mapping

import msgspec

from sandgate import assignment, checkpoints
from sandgate_agent.checkpoints import restoring, taking
from sandgate_agent.checkpoints.model import homes, sources
from sandgate_agent.drive.base import errors
from sandgate_agent.node.containers import containers
from sandgate_agent.node.host.context import NodeContext
from sandgate_agent.node.pods import pod_state, worker_config
from sandgate_agent.node.pods.entry_gate import EntryGate
from sandgate_agent.node.pods.mounts import Mounts
from sandgate_agent.node.pods.workspace import Workspace
from sandgate_agent.system import disk

logger = logging.getLogger(__name__)


class RestoreFailed(OSError):
    """A checkpoint cannot be restored."""


class Checkpointer:
    """Takes and restores one pod's checkpoints, one at a time."""

    def __init__(
        self,
        node: NodeContext,
        pod_uid: str,
        state: pod_state.CheckpointState,
        *,
        mounts: Mounts,
        entry_gate: EntryGate,
        workspaces: Mapping[str, Workspace],
    ) -> None:
        self.state = state
        self._node, self._uid, self._paths = node, pod_uid, node.layout.pod(pod_uid)
        self._mounts, self._entry_gate, self._workspaces = mounts, entry_gate, workspaces
        self._stat_cache = taking.StatCache()
        self.busy = False
        self._lock = asyncio.Lock()
        self._next: asyncio.Task[checkpoints.Checkpoint | None] | None = None

    @property
    def taken(self) -> checkpoints.Checkpoint | None:
        """The last checkpoint, if it was taken of this pod rather than of an earlier one."""
        return self.state.last if self.state.last and self.state.last.is_of(self._uid) else None

    def load_metadata(self) -> None:
        """Read the metadata of the last checkpoint from disk. The operator may not have heard of it."""
        try:
            saved = self._paths.checkpoint.read_bytes()
            self.state.last = msgspec.json.decode(saved, type=checkpoints.Checkpoint)
        except FileNotFoundError:
            pass
        except (OSError, msgspec.DecodeError) as error:
            logger.error("Pod %s: the record of its last checkpoint cannot be read: %s", self._uid, error)

    async def restore_paths(self, terms: assignment.Terms) -> None:
        """Restore the declared paths that have no Drive. Call this before the worker opens them."""
        if self.state.last and not self.state.paths_restored:
            for directory, path in worker_config.unbound_paths(terms).items():
                if path in self.state.last.paths:
                    await self._restore(
                        self.state.last, terms, _path_part(path), self._private_drive(terms, directory)
                    )
        self.state.paths_restored = True

    async def restore_root(
        self, terms: assignment.Terms, name: str, container: containers.Container
    ) -> checkpoints.Checkpoint | None:
        """Restore a container's root file system. Returns the checkpoint used, if one has this workspace."""
        if self.taken and self.taken.final:
            self.state.last = msgspec.structs.replace(self.taken, final=False)
            await asyncio.to_thread(self._save_metadata, self.state.last)
        last = self.state.last
        if last is None or name not in last.workspaces:
            return None
        with containers.overlay(container) as overlay:
            if overlay is not None:
                await self._restore(
                    last, terms, _root_part(name), overlay, _move(last.workspaces[name], container)
                )
        return last

    async def take(self) -> checkpoints.Checkpoint | None:
        """Take a checkpoint that begins after this call, or return None if nothing has run yet.

        Callers that are waiting at the same time share one checkpoint.
        """
        if self._next is None:
            self._next = asyncio.create_task(self._take_when_free())
        return await asyncio.shield(self._next)

    async def finish(self) -> None:
        """Wait for a checkpoint that is under way, and take no more."""
        async with self._lock:
            self.state.terms = None

    async def _restore(
        self,
        checkpoint: checkpoints.Checkpoint,
        terms: assignment.Terms,
        part: str,
        target: sources.Overlay | sources.PrivateDrive,
        home: homes.Move | None = None,
    ) -> None:
        try:
            async with self._lock:
                store = self._node.store_service.checkpoint_store(terms.namespace)
                found = await asyncio.to_thread(
                    restoring.restore,
                    store,
                    checkpoint.id,
                    part,
                    target,
                    stat_cache=self._stat_cache,
                    home=home,
                )
        except (errors.DriveError, OSError) as error:
            raise RestoreFailed(f"The checkpoint's {part} cannot be restored: {error}") from error
        if not found:
            raise RestoreFailed(f"Checkpoint {checkpoint.id} lacks {part}; restore another snapshot.")

    async def _take_when_free(self) -> checkpoints.Checkpoint | None:
        async with self._lock:
            self._next = None
            if self.state.terms is None or not any(each.state.has_run for each in self._workspaces.values()):
                return None
            async with contextlib.AsyncExitStack() as stack:
                stack.callback(self._set_busy, False)
                self._set_busy(True)
                self.state.last = await self._take(self.state.terms, stack)
            with contextlib.suppress(OSError):  # the operator also gets it in the pod's report
                await asyncio.to_thread(self._save_metadata, self.state.last)
            return self.state.last

    async def _take(
        self, terms: assignment.Terms, stack: contextlib.AsyncExitStack
    ) -> checkpoints.Checkpoint:
        checkpoint_id, base = f"{self._uid}-{os.urandom(4).hex()}", self.state.last
        store = self._node.store_service.checkpoint_store(terms.namespace)
        builder = await asyncio.to_thread(
            taking.CheckpointBuilder,
            store,
            checkpoint_id,
            base=base.id if base else None,
            stat_cache=self._stat_cache,
        )
        stack.push_async_callback(asyncio.to_thread, builder.close)

        unbound, roots = worker_config.unbound_paths(terms), {}
        parts: dict[str, sources.Overlay | sources.PrivateDrive] = {
            _path_part(path): self._private_drive(terms, directory) for directory, path in unbound.items()
        }
        for name, workspace in self._workspaces.items():
            container = workspace.state.prepared_container
            if container and (overlay := stack.enter_context(containers.overlay(container))):
                roots[name], parts[_root_part(name)] = container, overlay

        def add(*, live: bool) -> None:
            for part, source in parts.items():
                builder.add(part, source, live=live)

        # Copy most of the data while the pod runs, so that it is frozen only for what changes meanwhile.
        await self._mounts.publish(unbound)
        await asyncio.to_thread(add, live=True)
        async with self._mounts.frozen(publishing=unbound):
            await asyncio.to_thread(add, live=False)
            if gone := [name for name, container in roots.items() if not containers.is_alive(container)]:
                # The runtime may have been deleting its files as they were read.
                raise OSError(f"workspace {gone[0]} stopped during the checkpoint")
            metadata = self._describe(checkpoint_id, self.state.terms or terms, roots)
        expected = [*map(_root_part, metadata.workspaces), *map(_path_part, metadata.paths)]
        done = await asyncio.to_thread(builder.finish, expected=expected)
        return msgspec.structs.replace(metadata, bytes=done.bytes, uploaded_bytes=done.uploaded_bytes)

    def _describe(
        self, checkpoint_id: str, terms: assignment.Terms, read: Mapping[str, containers.Container]
    ) -> checkpoints.Checkpoint:
        """The new checkpoint's metadata. Workspaces that were not `read` are carried over from the last."""
        base, sharing = self.state.last, terms.required_claim.sharing
        carried = {name: part for name, part in (base.workspaces if base else {}).items() if name not in read}
        fresh = {
            each.name: checkpoints.Part(
                restricted=each.restricted,
                set_up=self._workspaces[each.name].state.is_set_up,
                paths=tuple(mount.path for mount in terms.mounts if each.name in mount.workspaces),
                home=containers.home_of(read[each.name]),
            )
            for each in terms.workspaces
            if each.name in read
        }
        return checkpoints.Checkpoint(
            id=checkpoint_id,
            taken=time.time(),
            bytes=0,
            uploaded_bytes=0,
            workspaces=carried | fresh,
            paths=tuple(worker_config.unbound_paths(terms).values()),
            sharing=base.sharing if base and carried and not sharing.within(base.sharing) else sharing,
            version=2 if any(each.home_only for each in carried.values()) else 1,
            visitors=tuple(self._entry_gate.visitors),
            final=all(
                not each.state.has_run or each.state.saved_at_stop or (each.stopped and name in read)
                for name, each in self._workspaces.items()
            ),
        )

    def _set_busy(self, busy: bool) -> None:
        self.busy = busy
        self._node.on_change(self._uid)

    def _save_metadata(self, checkpoint: checkpoints.Checkpoint) -> None:
        disk.replace_file(str(self._paths.checkpoint), msgspec.json.encode(checkpoint))

    def _private_drive(self, terms: assignment.Terms, directory: str) -> sources.PrivateDrive:
        return sources.PrivateDrive(self._paths.private_store.as_uri(), terms.namespace, directory)


def _move(part: checkpoints.Part, container: containers.Container) -> homes.Move | None:
    """A checkpoint of an earlier release does not say where its home was, which is mostly where it is now."""
    if not part.home_only:
        return None
    new = containers.home_of(container) or checkpoints.Home("/", container.uid, container.gid)
    return homes.Move(
        *(
            (tuple(filter(None, each.path.encode().split(b"/"))), each.uid, each.gid)
            for each in (part.home or new, new)
        )
    )


def _root_part(workspace: str) -> str:
    return f"workspace:{workspace}"


def _path_part(path: str) -> str:
    return f"path:{path}"
