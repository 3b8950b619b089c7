"""Repacked packs, which the first release did not have. record.py makes the fixture."""

import pathlib
import tarfile

import pytest
from agent.support import engine
from agent.support.engine import NAMESPACE
from formats import contents

from sandgate_agent.drive.gc import collect


@pytest.fixture
def world(tmp_path):
    made = engine.World(tmp_path, create=False)
    yield made
    made.stop()


def unpack(name, world):
    with tarfile.open(pathlib.Path(__file__).parent / name) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(world.path)


def test_a_drive_that_was_repacked(world):
    unpack("v2/repacked.tar.gz", world)

    assert any(path.suffix == ".live" for path in world.packs())
    assert world.published() == contents.REPACKED


def test_a_drive_of_the_first_release_can_be_repacked(world):
    unpack("v1/drive.tar.gz", world)
    drive = world.open()
    drive.unlink(engine.ROOT, b"large")
    drive.close()
    before = world.published()

    collect.run(world.url, NAMESPACE, min_age=0, repack=True)

    assert any(path.suffix == ".live" for path in world.packs())
    assert world.published() == before
