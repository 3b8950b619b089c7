import os

import pytest
from agent.support import engine
from agent.support.history import HistoryWorld
from agent.support.s3_fixtures import no_cloud, proxy, s3_server, s3_url  # noqa: F401

from sandgate_agent.drive.writing import attaching
from sandgate_agent.store import stores


@pytest.fixture
def world(tmp_path):
    made = engine.World(tmp_path)
    yield made
    made.stop()


@pytest.fixture
def drive(world):
    return world.open()


@pytest.fixture
def no_flushes(monkeypatch):
    """Also for tests with a short timeout, which a flush could miss on a busy disk."""
    for name in "fsync", "fdatasync":
        monkeypatch.setattr(os, name, lambda fd: None)


@pytest.fixture
def no_waiting(monkeypatch, no_flushes):
    """No flushes, and no thread for each request."""
    monkeypatch.setattr(stores, "DeadlineStore", lambda inner, timeout: inner)
    # `Scheduler` needs an actor to make one request at a time, and this only warms a cache.
    monkeypatch.setattr(attaching, "_fetch_root", lambda source, commit: None)


@pytest.fixture
def history(tmp_path, no_waiting):
    made = HistoryWorld(tmp_path)
    yield made
    made.stop()
