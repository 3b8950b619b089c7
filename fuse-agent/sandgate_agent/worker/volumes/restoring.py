"""Rebuilds a volume from the state that a dead worker saved in the resume log."""

from sandgate.rules import policy
from sandgate_agent.audit.record.recorder import Recorder
from sandgate_agent.fuse.server import Server
from sandgate_agent.fuse.volume import Volume
from sandgate_agent.protocol import messages, resume_entries
from sandgate_agent.vfs import drive_tree, scope, secrets_tree
from sandgate_agent.vfs.tree import Tree
from sandgate_agent.worker.volumes.open_drives import JournalLost, OpenDrives


async def restore(
    saved: resume_entries.VolumeState, server: Server, volume: Volume, drives: OpenDrives, recorder: Recorder
) -> messages.VolumeSpec | None:
    """Returns the spec that was in force. After a failure it can be called again."""
    for closing in saved.closing:
        if not drives.is_closing(closing) and (drive := await drives.inherit(closing, None)):
            drives.close_later(closing, drive)
    volume.ino_base, spec = saved.ino_base, saved.spec
    if isinstance(spec, messages.DataVolume):
        volume.uid, volume.gid = spec.uid, spec.gid
        if spec.drive:
            volume.tree = await _restore_drive_tree(spec, saved, server, volume, drives)
    elif spec:
        volume.tree = secrets = secrets_tree.audited(recorder)
        secrets.restore(saved.nodes)
        spec = messages.RunVolume(directory=spec.directory, files=secrets.files())
    elif saved.released:
        volume.tree = Tree()
    return spec


async def _restore_drive_tree(
    spec: messages.DataVolume,
    saved: resume_entries.VolumeState,
    server: Server,
    volume: Volume,
    drives: OpenDrives,
) -> drive_tree.DriveTree:
    assert spec.drive is not None
    rules = policy.Policy(spec.layers, mount_path=spec.mount_path)
    drive = await drives.inherit(spec.drive, saved.position)
    if drive is None:
        raise JournalLost(f"the journal of Drive {spec.drive.name} has gone from {spec.drive.state_dir}")
    server.resume_log.resolve_pending_request(volume.slot, drive.replayed_to())
    tree = drives.make_tree(drive, scope.parse(spec.drive.scope), rules)
    tree.syncs_to_store = spec.drive.durability == "Store"
    files = (each.ino for each in server.handles.open.values() if not each.directory)
    tree.restore_holds(
        is_cached=lambda number: volume.kernel_ino(number) in server.cache.inodes,
        open_files=[at[1] for ino in files if volume.owns(ino) and (at := server.locate_if_current(ino))],
    )
    return tree
