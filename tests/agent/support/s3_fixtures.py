"""Fixtures for a real S3 server. A conftest.py imports them."""

import os

import pytest
import s3server
from agent.support import s3_proxy


@pytest.fixture(scope="session")
def s3_server(tmp_path_factory):
    if not s3server.WEED.exists():
        missing = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        missing("SeaweedFS is not installed; run: make setup")
    with s3server.Server(tmp_path_factory.mktemp("s3")) as server:
        yield server


@pytest.fixture
def no_cloud(monkeypatch):
    """Keeps the developer's own accounts and proxies out of a test."""
    for name in list(os.environ):
        if name.startswith(("AWS_", "GOOGLE_", "AZURE_")) or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)


@pytest.fixture
def s3_url(s3_server, no_cloud, monkeypatch):
    """An empty prefix on the S3 server, with the environment set to reach it."""
    for name, value in s3_server.environment().items():
        monkeypatch.setenv(name, value)
    return f"s3://{s3server.BUCKET}/tests/{os.urandom(8).hex()}"


@pytest.fixture
def proxy(s3_server, s3_url, monkeypatch):
    """Stores that are opened from now on reach the S3 server through this."""
    with s3_proxy.Proxy(s3_server) as made:
        monkeypatch.setenv("AWS_ENDPOINT_URL", made.url)
        yield made
