"""Writes the fixtures of a new format version. Those of a released version never change.

usage: python tests/formats/record.py FOLDER    (as root, with the local cluster installed)
"""

import json
import os
import pathlib
import sys
import tarfile
import tempfile

sys.path.insert(0, str(pathlib.Path(__file__).resolve().parents[1]))

from agent.support import auditing, engine, overlays
from agent.support.engine import NAME, NAMESPACE, put
from cluster import support as cluster
from formats import contents

from sandgate_agent.audit import merging, segments, spool
from sandgate_agent.drive.gc import collect
from sandgate_agent.drive.history import catalog, snapshots


def pack(target, folder, *names):
    def anonymous(member):
        member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
        return member

    with tarfile.open(target, "w:gz") as archive:
        for name in names:
            archive.add(folder / name, name, filter=anonymous)


def drive(target, scratch):
    world = engine.World(scratch)
    catalog.set_metadata(world.url, NAMESPACE, NAME, contents.METADATA)
    writer = world.open()
    put(writer, b"old", b"only in the snapshot")
    writer.flush()
    snapshots.take(world.url, NAMESPACE, "before", drive=NAME, uid=None)
    writer.unlink(engine.ROOT, b"old")
    contents.fill(writer)
    writer.close()
    catalog.create(world.url, NAMESPACE, "deleted", contents.METADATA)
    catalog.trash(world.url, NAMESPACE, "deleted")
    pack(target, scratch, "store")


def repacked(target, scratch):
    world = engine.World(scratch)
    writer = world.open()
    for name, data in contents.REPACKED.items():
        put(writer, b"dead-" + name, os.urandom(1000))
        put(writer, name, data)
    writer.flush()
    for name in contents.REPACKED:
        writer.unlink(engine.ROOT, b"dead-" + name)
    writer.close()
    collect.run(world.url, NAMESPACE, min_age=0, repack=True)
    pack(target, scratch, "store")


def journal(target, scratch):
    world = engine.World(scratch)
    writer = world.open(store_url="file:///srv/drives")
    put(writer, b"old", b"published")
    writer.flush()
    writer.unlink(engine.ROOT, b"old")
    contents.fill(writer)
    writer.fsync()
    writer.abandon()
    pack(target, scratch, "store", "a/state")


def checkpoint(target, _scratch):
    with overlays.OverlayHost() as host:
        box = host.container()
        box.sh(contents.CHANGES)
        host.take(box, "one")
        pack(target, host.path, "store")


def audit(target, scratch):
    """One record at each stage: in the store, in a batch, and in the file that workers append to."""
    root, store = scratch / "audit", auditing.Store(scratch / "store")
    root.mkdir()
    held = spool.Spool(root, auditing.BOX, limit=1 << 20)
    auditing.write(root, ["/shipped"])
    held.seal(lambda _: None)
    held.ship(store.send)
    auditing.write(root, ["/sealed"])
    held.seal(lambda _: None)
    auditing.write(root, ["/appended"], allowed=True)
    pack(target, scratch, "store", "audit")


def merged_audit(target, scratch):
    store, then = auditing.Store(scratch / "store"), 20_000 * segments.DAY
    for number, name in enumerate(("one", "two")):
        store.plant(auditing.BOX, [then + number], name, path=f"/{name}")
    while segments.unmerged_hours(store):
        merging.run(store, oldest=0, now=then + segments.DAY, seconds=60)
    pack(target, scratch, "store")


def objects(target):
    kube = cluster.Kubectl("acme")
    kube("create", "namespace", "acme")
    try:
        kube("create", "rolebinding", "ada", "--clusterrole=sandgate-admin", "--user=ada")
        ada, team = kube.as_("ada"), {"team": "backend"}
        ada.apply(
            cluster.manifest("SandboxPolicy", "default", {"defaultAccessMode": "Private"}),
            cluster.template(),
            cluster.drive(quota="1Gi", permissions=[{"labels": team}]),
            cluster.sandbox("s", cluster.mount(acls=cluster.rules(rw="/workspace/**")), labels=team),
            cluster.sandbox("paused"),
            cluster.snapshot(),
            cluster.sandbox_snapshot(),
        )
        ada.ready("s", "paused", "drivesnapshot/snap", "sandboxsnapshot/snap")
        ada.pause("paused")
        target.write_text(json.dumps(kube.get("sandgate")["items"], indent=1) + "\n")
    finally:
        kube("delete", "namespace", "acme")


if __name__ == "__main__":
    folder = pathlib.Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    for record in (drive, repacked, journal, checkpoint, audit, merged_audit):
        if not (file := folder / f"{record.__name__}.tar.gz").exists():
            with tempfile.TemporaryDirectory() as made:
                record(file, pathlib.Path(made))
    if not (file := folder / "objects.json").exists():
        objects(file)
