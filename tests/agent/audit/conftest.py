import pytest
from agent.support import auditing


@pytest.fixture
def store(tmp_path):
    return auditing.Store(tmp_path / "store")


@pytest.fixture
def root(tmp_path):
    (tmp_path / "audit").mkdir()
    return tmp_path / "audit"
