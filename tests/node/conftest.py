import contextlib
import logging

import pytest
from node import fileapi

from sandgate_agent.node import visits


@pytest.fixture
def start_agent(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(visits, "KEEP_OFF_SECONDS", 0)
    with contextlib.ExitStack() as stack:
        yield lambda node: stack.enter_context(contextlib.closing(fileapi.Agent(tmp_path, node)))
    failures = [each for each in caplog.get_records("call") if each.levelno >= logging.ERROR]
    assert [each.getMessage() for each in failures if each.exc_info] == []


@pytest.fixture
def agent(start_agent):
    return start_agent("node1")


@pytest.fixture
def api(agent):
    return agent.client()
