"""Reaching the cluster as kubectl does."""

import base64
import http.server
import json
import os
import select
import socket
import subprocess
import sys
import tempfile
import threading
import urllib.parse

import pytest
from cli import apiserver

from sandgate.client._http import proxy


def plugin(directory, script):
    (directory / "plugin").write_text(f"#!/bin/sh\n{script}\n")
    (directory / "plugin").chmod(0o755)
    return {"apiVersion": "client.authentication.k8s.io/v1", "command": "./plugin"}


@pytest.mark.parametrize(
    ("arguments", "namespace", "token"),
    [
        ("status", "team", "first"),
        ("status --context other", "elsewhere", "second"),
        ("--context other status", "elsewhere", "second"),
        ("--context other status -n mine", "mine", "second"),
        ("--context other status --context main", "team", "first"),
    ],
)
def test_context_chooses_user_and_namespace(sandgate, api, arguments, namespace, token):
    assert f"in namespace {namespace}." in sandgate(*arguments.split()).stdout
    assert f"/namespaces/{namespace}/" in api.requests[0].path
    assert api.requests[0].headers["Authorization"] == f"Bearer {token}"


def test_unusable_kubeconfig_says_what_to_do(sandgate, tmp_path):
    assert "(it has main, other)" in sandgate("status", "--context", "typo", status=1).stderr
    file = tmp_path / "bad"
    assert "there is no kubeconfig" in sandgate("status", "--kubeconfig", str(file), status=1).stderr
    for content, said in (
        ("a: [", "not valid YAML"),
        ("text", "not a kubeconfig"),
        ("contexts: [1]", "malformed"),
    ):
        file.write_text(content)
        assert said in sandgate("status", "--kubeconfig", str(file), status=1).stderr


def test_first_of_several_files_wins(sandgate, api, tmp_path):
    first = {"current-context": "other", "users": [{"name": "second", "user": {"tokenFile": "token"}}]}
    (tmp_path / "near").mkdir()
    (tmp_path / "near/config").write_text(json.dumps(first))
    (tmp_path / "near/token").write_text("from-file\n")
    files = [tmp_path / "missing", tmp_path / "near/config", tmp_path / "config"]

    sandgate("status", env={"KUBECONFIG": os.pathsep.join(map(str, files))})

    assert api.requests[0].headers["Authorization"] == "Bearer from-file"


def test_as_replaces_the_kubeconfigs_impersonation(sandgate, api, kubeconfig):
    kubeconfig({"token": "t", "as": "ada", "as-groups": ["a", "b"]})
    sandgate("status")
    sandgate("status", "--as", "bob")

    seen = [
        (each.headers["Impersonate-User"], each.headers.get_all("Impersonate-Group")) for each in api.requests
    ]
    assert seen == [("ada", ["a", "b"]), ("bob", None)]


def test_server_with_another_name_gets_no_token(sandgate, api, kubeconfig):
    kubeconfig(**{"tls-server-name": "another.test"})

    assert "certificate verify failed" in sandgate("status", status=1).stderr
    assert api.requests == []


def test_plugin_is_asked_again_when_its_token_expires(sandgate, api, kubeconfig, tmp_path):
    script = (
        """echo "$KUBERNETES_EXEC_INFO" >>"$1"; echo '{"status": {"token": "'$STEM$(grep -c . "$1")'"}}'"""
    )
    more = {
        "args": [str(tmp_path / "calls")],
        "env": [{"name": "STEM", "value": "t"}],
        "provideClusterInfo": True,
    }
    kubeconfig({"exec": plugin(tmp_path, script) | more})
    api.expired.add("Bearer t1")

    sandgate("status")

    assert [each.headers["Authorization"] for each in api.requests] == ["Bearer t1", "Bearer t2"]
    asked = json.loads((tmp_path / "calls").read_text().splitlines()[0])
    assert asked["spec"]["cluster"]["server"] == api.url


def test_plugin_may_give_a_certificate(sandgate, api, kubeconfig, tmp_path):
    certificate = (tmp_path / "ca.pem").read_text()
    key = (tmp_path / "pair.pem").read_text().removeprefix(certificate)
    status = {"clientCertificateData": certificate, "clientKeyData": key}
    kubeconfig({"exec": plugin(tmp_path, f"cat <<'END'\n{json.dumps({'status': status})}\nEND")})

    sandgate("status")

    assert api.requests[0].peer["subject"] == ((("commonName", "api.test"),),)


def test_failed_login_says_why(sandgate, api, kubeconfig, tmp_path):
    api.expired.add("Bearer first")
    assert "log in again" in sandgate("status", status=1).stderr
    for script, said in (("exit 3", "exited with 3"), ("echo hello", "printed no ExecCredential")):
        kubeconfig({"exec": plugin(tmp_path, script)})
        assert said in sandgate("status", status=1).stderr
    kubeconfig({"exec": {"command": "./absent", "installHint": "ask the help desk"}})
    assert "ask the help desk" in sandgate("status", status=1).stderr


def test_oidc_auth_provider_works(sandgate, api, kubeconfig):
    token = "e30.e30.e30"
    kubeconfig({"auth-provider": {"name": "oidc", "config": {"id-token": token}}})

    sandgate("status")

    assert api.requests[0].headers["Authorization"] == f"Bearer {token}"


@pytest.mark.parametrize(
    ("host", "proxied"),
    [
        ("api.test", True),
        ("a.inner.test", False),
        ("winner.test", True),
        ("10.1.2.3", False),
        ("127.0.0.1", False),
    ],
)
def test_no_proxy_takes_names_and_networks(monkeypatch, host, proxied):
    monkeypatch.setenv("HTTPS_PROXY", "proxy.test:3128")
    monkeypatch.setenv("NO_PROXY", ".inner.test, 10.0.0.0/8")

    assert bool(proxy.choose(urllib.parse.urlsplit(f"https://{host}:6443"), None)) == proxied


def test_proxy_url_is_asked_for_a_tunnel(sandgate, kubeconfig, api):
    asked = []

    class Tunnel(http.server.BaseHTTPRequestHandler):
        def do_CONNECT(self):
            asked.append((self.path, self.headers["Proxy-Authorization"]))
            self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
            with socket.create_connection(api.server_address) as far:
                other = {far: self.connection, self.connection: far}
                while data := (source := select.select(other, [], [])[0][0]).recv(65536):
                    other[source].sendall(data)

    with http.server.HTTPServer(("127.0.0.1", 0), Tunnel) as tunnel:
        threading.Thread(target=tunnel.handle_request, daemon=True).start()
        kubeconfig(**{"proxy-url": f"http://ada:pw@127.0.0.1:{tunnel.server_port}"})
        sandgate("status")

    assert asked == [(api.url.removeprefix("https://"), "Basic YWRhOnB3")]


def test_private_key_leaves_no_file_behind(sandgate, api, kubeconfig, tmp_path, monkeypatch):
    pair = base64.b64encode((tmp_path / "pair.pem").read_bytes()).decode()
    kubeconfig({"client-certificate-data": pair, "client-key-data": pair})
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))

    sandgate("status")

    assert api.requests[0].peer
    assert os.listdir(tmp_path / "temporary") == []


def test_token_never_travels_in_the_clear(sandgate, api, kubeconfig):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), apiserver.Handler) as plain:
        plain.objects, plain.requests, plain.expired = {}, [], set()
        threading.Thread(target=plain.handle_request, daemon=True).start()
        kubeconfig(server=f"http://127.0.0.1:{plain.server_port}")
        sandgate("status")

    assert plain.requests[0].headers["Authorization"] is None


@pytest.mark.parametrize(
    ("line", "slow"),
    [
        ("status", {"rich.console", "sandgate.models"}),
        ("--help", {"rich.console", "sandgate.models", "kubernetes", "aiohttp", "asyncio"}),
        ("check {}", {"rich.console", "kubernetes", "aiohttp"}),
    ],
)
def test_quick_command_loads_nothing_slow(api, kubeconfig, tmp_path, line, slow):
    api.add("sandboxes", "s")
    (tmp_path / "d.yaml").write_text("apiVersion: sandgate.dev/v1alpha1\nkind: Drive\nmetadata: {name: d}\n")
    script = "import sys; from sandgate_cli import main; main.app(standalone_mode=False); print(*sys.modules)"

    done = subprocess.run(
        [sys.executable, "-c", script, *line.format(tmp_path / "d.yaml").split()],
        capture_output=True,
        text=True,
        check=True,
    )

    assert "sandgate_cli.cluster" in done.stdout.split()
    assert not slow & set(done.stdout.split())
