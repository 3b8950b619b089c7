"""Damage is EIO and a reported fault, never wrong bytes."""

import errno
import os
import random

import pytest
from agent.support import engine
from agent.support.engine import ROOT, put

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import rows
from sandgate_agent.drive.history import catalog
from sandgate_agent.drive.tree import commits

DATA = random.Random(0).randbytes(2 * rows.CHUNK)
HARMS = {
    "flipped": lambda path: engine.flip(path, 40),
    "shortened": lambda path: os.truncate(path, 30),
    "emptied": lambda path: os.truncate(path, 0),
    "missing": os.unlink,
}


@pytest.fixture
def stored(world, monkeypatch):
    """The packs of a Drive with one file, which is inode 2. Its pages are apart, as in a large commit."""
    monkeypatch.setattr(commits, "_SMALL_PACK", 0)
    old = set(world.packs())
    drive = world.open()
    put(drive, b"file", DATA)
    drive.close()
    pages, chunks = sorted(set(world.packs()) - old, key=lambda path: path.stat().st_size)
    return {"pages": pages, "chunks": chunks}


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("pack", ["pages", "chunks"])
def test_a_damaged_pack_is_eio_and_a_fault(world, stored, pack, harm):
    HARMS[harm](stored[pack])
    before = engine.disk_image(world.path / "store")
    reader = world.reader()
    with pytest.raises(errors.Damaged) as failure:
        engine.files(reader)
    assert failure.value.errno == errno.EIO
    assert stored[pack].name in reader.status().fault
    reader.close()
    assert engine.disk_image(world.path / "store") == before


def test_what_lies_beside_damage_can_still_be_read(world, stored):
    engine.flip(stored["chunks"], 40)
    reader = world.reader()
    assert reader.read(2, rows.CHUNK, rows.CHUNK) == DATA[rows.CHUNK :]
    with pytest.raises(errors.Damaged):
        reader.read(2, 0, 1)


@pytest.mark.parametrize("harm", HARMS)
def test_a_damaged_cache_is_filled_again_from_the_store(world, stored, harm):
    for path in (world.path / "a" / "cache").rglob("team.*"):
        HARMS[harm](path)
    reader = world.reader("a")
    assert engine.files(reader) == {b"file": DATA}
    assert reader.status().fault is None

    again = world.reader("a", poll_interval=3600)
    world.store.down = True
    assert engine.files(again) == {b"file": DATA}


def test_a_pack_of_an_unknown_version_says_so(world, stored):
    engine.flip(stored["chunks"], 5)
    with pytest.raises(errors.UnknownVersion, match="version 65"):
        engine.files(world.reader())


@pytest.mark.parametrize(
    ("position", "error"), [(0, errors.Damaged), (5, errors.UnknownVersion), (-9, errors.Damaged)]
)
def test_a_head_that_cannot_be_read_is_never_replaced(world, position, error):
    path = world.path / "store" / world.location.head_key
    engine.flip(path, position)
    before = path.read_bytes()
    where = world.url, engine.NAMESPACE, engine.NAME
    for attempt in (
        world.reader,
        lambda: world.open(take_over=True),
        lambda: catalog.create(*where),
        lambda: catalog.trash(*where),
    ):
        with pytest.raises(error):
            attempt()
    assert path.read_bytes() == before


def test_writing_the_same_content_again_repairs_a_file(world, stored):
    engine.flip(stored["chunks"], 40)
    drive = world.open("b")
    drive.write(2, 0, DATA)
    drive.close()
    assert world.published() == {b"file": DATA}


def test_deleting_a_damaged_file_lets_publishing_go_on(world, stored):
    engine.flip(stored["chunks"], 40)
    drive = world.open("b", publish_delay=0)
    drive.write(2, 5, b"into the damage")
    put(drive, b"sound", b"x")
    assert "fails its hash" in engine.eventually(lambda: drive.status().fault)

    drive.unlink(ROOT, b"file")
    drive.close()
    assert world.published() == {b"sound": b"x"}
