import pytest
from audit import support


@pytest.fixture
def store(tmp_path):
    return support.Store(tmp_path / "store")


@pytest.fixture
def root(tmp_path):
    (tmp_path / "audit").mkdir()
    return tmp_path / "audit"
