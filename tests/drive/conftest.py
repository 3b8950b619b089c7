import pytest
from drive import support


@pytest.fixture
def world(tmp_path):
    made = support.World(tmp_path)
    yield made
    made.stop()


@pytest.fixture
def drive(world):
    return world.open()
