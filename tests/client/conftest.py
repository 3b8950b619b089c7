import pathlib

import pytest
from cli.apiserver import state
from cli.conftest import api, drive, kubeconfig, sandgate  # noqa: F401
from client import commandsapi
from cluster.support import ROOT, run

from sandgate import Client
from sandgate.client._http import retry


@pytest.fixture(scope="session")
def busybox():
    return pathlib.Path(run(ROOT / "dev/programs.sh", "busybox").stdout.strip(), "busybox")


@pytest.fixture
def client(kubeconfig):  # noqa: F811
    with Client() as made:
        yield made


@pytest.fixture
def pod(api, busybox, tmp_path, monkeypatch):  # noqa: F811
    """Of the Sandbox `s`. Its working directory is `pod.folder`."""
    (tmp_path / "workspace").mkdir()
    api.pod, api.RequestHandlerClass = commandsapi.Pod(tmp_path / "workspace", busybox), commandsapi.Handler
    api.handle_error = lambda *_: None  # a client that is cancelled hangs up
    api.add("sandboxes", "s", {}, state("Ready", podName="sgs-s", workspaces=[{"name": "dev"}]))
    monkeypatch.setattr(retry, "PAUSES", (0.001,))
    yield api.pod
    for each in api.pod.processes.values():
        each.kill()


@pytest.fixture
def box(pod, client):
    return client.sandboxes.get("s")
