import threading

import pytest
import yaml
from cli import apiserver, fileapi
from typer.testing import CliRunner

from sandgate.client._http import retry
from sandgate_cli import main


@pytest.fixture
def api(tmp_path):
    certificate, key = apiserver.certificate()
    (tmp_path / "ca.pem").write_bytes(certificate)
    (tmp_path / "pair.pem").write_bytes(certificate + key)
    with apiserver.ApiServer(tmp_path / "pair.pem") as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


@pytest.fixture
def kubeconfig(api, tmp_path, monkeypatch):
    """Writes one with the contexts `main`, which is current, and `other`."""

    def write(user=None, **changes):
        cluster = {
            "server": api.url,
            "certificate-authority": "ca.pem",
            "tls-server-name": apiserver.TLS_NAME,
        }
        document = {
            "current-context": "main",
            "clusters": [{"name": "c", "cluster": cluster | changes}],
            "users": [
                {"name": "first", "user": user or {"token": "first"}},
                {"name": "second", "user": {"token": "second"}},
            ],
            "contexts": [
                {"name": "main", "context": {"cluster": "c", "user": "first", "namespace": "team"}},
                {"name": "other", "context": {"cluster": "c", "user": "second", "namespace": "elsewhere"}},
            ],
        }
        (tmp_path / "config").write_text(yaml.safe_dump(document))

    monkeypatch.setenv("KUBECONFIG", str(tmp_path / "config"))
    monkeypatch.delenv("KUBERNETES_SERVICE_HOST", raising=False)
    write()
    return write


@pytest.fixture
def sandgate(kubeconfig):
    def run(*arguments, status=0, env=None, stdin=None):
        done = CliRunner().invoke(
            main.app, arguments, stdin, env, prog_name="sandgate", catch_exceptions=False
        )
        assert done.exit_code == status, done.output
        return done

    return run


@pytest.fixture
def drive(api, tmp_path, monkeypatch):
    """The Drive `d`, and an empty working directory."""
    api.drive, api.RequestHandlerClass = fileapi.Drive(), fileapi.Handler
    api.handle_error = lambda *_: None  # the command hangs up on a tar once it has enough
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.setattr(retry, "PAUSES", (0.001,))
    return api.drive
