import pytest
from agent.support import engine
from agent.support.s3_fixtures import no_cloud, proxy, s3_server, s3_url  # noqa: F401


@pytest.fixture
def world(tmp_path):
    made = engine.World(tmp_path)
    yield made
    made.stop()


@pytest.fixture
def drive(world):
    return world.open()
