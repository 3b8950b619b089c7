import pytest
from agent.drive.conftest import history, no_flushes, no_waiting  # noqa: F401
from agent.support import changing


@pytest.fixture
def files(history):  # noqa: F811
    return changing.Files(history)
