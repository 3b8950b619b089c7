"""The keys are rotated as docs/guides/operations.md says, under load."""

import base64
import concurrent.futures
import contextlib
import http.client
import itertools
import json
import socket
import ssl
import threading
import uuid

import pytest
from cluster import support
from cluster.support import drive, mount, sandbox, system
from joserfc import jwk, jwt

from sandgate import names
from sandgate_operator.config import settings
from sandgate_operator.trust import contexts, keys

# The kubelet updates a Secret's volume up to a minute and a half late.
LAG = 90


def stored_keys():
    data = system.get("secret/sandgate-keys")["data"]
    return keys.decode({name: base64.b64decode(value) for name, value in data.items()})


def published():
    return system.get("configmap/sandgate-trust")["data"]


def served(component, tls):
    """Each pod's certificate, or None if either side refuses. Sandgate's own connections are older."""
    port, name = {
        "agent": (names.AGENT_PORT, names.AGENT_TLS_NAME),
        "operator": (settings.HTTPS_PORT, f"sandgate-operator.{support.SYSTEM}.svc"),
    }[component]
    found = set()
    for pod in support.own_pods(component):
        plain = socket.create_connection((pod["status"]["podIP"], port), timeout=30)
        try:
            with tls.wrap_socket(plain, server_hostname=name) as secure:
                secure.sendall(b"HEAD / HTTP/1.0\r\n\r\n")
                http.client.HTTPResponse(secure).begin()
                found.add(secure.getpeercert(binary_form=True))
        except (ssl.SSLError, ConnectionError):
            found.add(None)
    return found


def as_the_api_server():
    webhook = system.get("validatingwebhookconfiguration/sandgate")["webhooks"][0]
    return ssl.create_default_context(cadata=base64.b64decode(webhook["clientConfig"]["caBundle"]).decode())


@contextlib.contextmanager
def meanwhile(*jobs):
    """Repeats each job until the block ends, and once more after it."""
    over = threading.Event()

    def repeat(job):
        for number in itertools.count():
            last = over.wait(1)
            job(number)
            if last:
                return

    with concurrent.futures.ThreadPoolExecutor(len(jobs)) as pool:
        running = [pool.submit(repeat, job) for job in jobs]
        try:
            yield
        finally:
            over.set()
            for each in running:
                each.result()


@pytest.mark.exclusive
def test_every_key_is_replaced_and_nothing_fails_meanwhile(kube, ada, alice):
    ada.apply(support.template("pooled", pool={"minIdle": 1}))
    alice.apply(drive(), sandbox("s", mount()))
    alice.ready("s")
    kube.reason("sandboxtemplate/pooled", "Full", of="PoolFull")
    (idle,) = kube.get("pods", "-l", names.POOL_LABEL)["items"]
    old, request, key_ids = stored_keys(), uuid.uuid4().hex, []
    old_operator = served("operator", as_the_api_server())
    old_agent = served("agent", contexts.towards_agents(old))

    def key_id(name):
        token = alice.sh(name, "cat /run/sandbox/identity/token")
        return jwt.decode(token, jwk.KeySet.import_key_set(json.loads(published()["jwks.json"]))).header[
            "kid"
        ]

    def apply(number):
        alice.apply(drive("edited", quota=f"{number + 1}Mi"))

    def write_and_read(number):
        route = f"/apis/data.sandgate.dev/v1alpha1/namespaces/{kube.namespace}/drives/d/files?path=/f"
        alice("replace", "--raw", route, "-f", "-", stdin=str(number))
        assert alice.sh("s", "cat /workspace/f") == str(number)

    def claim(number):
        alice.apply(sandbox(name := f"c{number}"))
        alice("wait", f"sandbox/{name}", "--for=condition=Ready", f"--timeout={support.PATIENCE}s")
        key_ids.append(key_id(name))
        alice("delete", "sandbox", name)

    def connect(_):
        assert None not in served("operator", as_the_api_server())
        assert None not in served("agent", contexts.towards_agents(stored_keys()))

    def reach(stage):
        system("wait", "configmap/sandgate-trust", f"--for=jsonpath={{.data.stage}}={stage}", patience)

    def hurry_the_kubelets(stage):
        system(
            "annotate",
            "--overwrite",
            "pods",
            "-l",
            f"{names.COMPONENT_LABEL}=agent",
            f"test={request}{stage}",
        )

    patience = f"--timeout={LAG + support.PATIENCE}s"
    with meanwhile(apply, write_and_read, claim, connect):
        support.eventually(lambda: key_ids, what="the first claim")
        system("annotate", "--overwrite", "secret/sandgate-keys", f"sandgate.dev/rotate={request}")
        # The first stage has the kubelets' real lag. The others are spared it, to save time.
        reach("Switched")
        hurry_the_kubelets("Switched")
        reach("Draining")
        hurry_the_kubelets("Draining")
        new = stored_keys()
        with_old_certificate = contexts.towards_agents(new)
        contexts.present(with_old_certificate, old.current)
        support.eventually(
            lambda: served("agent", with_old_certificate) == {None}, seconds=LAG + support.PATIENCE
        )

    assert (published()["request"], published()["ca.crt"]) == (request, new.current["ca.crt"].decode())
    assert served("operator", as_the_api_server()).isdisjoint(old_operator)
    assert served("agent", contexts.towards_agents(new)).isdisjoint(old_agent)
    assert key_ids[0] != key_ids[-1]
    assert key_id("s") in (key_ids[0], key_ids[-1])
    (still_idle,) = kube.get("pods", "-l", names.POOL_LABEL)["items"]
    assert still_idle["metadata"]["uid"] == idle["metadata"]["uid"]
    assert "AgentUnavailable" not in kube("get", "events").stdout
