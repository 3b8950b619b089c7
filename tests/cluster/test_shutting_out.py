"""Whoever is shut out stays out, and only the API server can say that someone came in."""

import contextlib
import http.client
import json
import re
import socket
import ssl
import subprocess

from cluster import support
from cluster.support import eventually, sandbox, template

ECHO = """
import socketserver
class Echo(socketserver.StreamRequestHandler):
    def handle(self):
        for line in self.rfile:
            self.wfile.write(line)
socketserver.ThreadingTCPServer(("127.0.0.1", 8000), Echo).serve_forever()
"""
ASK = (
    "import socket; s = socket.create_connection(('127.0.0.1', 8000)); "
    "s.send(b'in\\n'); print(s.recv(2).decode())"
)
# One child hides behind a first thread that has exited. The other's process ids do not last.
HOPPER = """
import ctypes, os, threading, time
beat = os.open("/tmp/beat", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
def tick():
    while os.write(beat, b"."):
        time.sleep(0.01)
if not os.fork():
    threading.Thread(target=tick).start()
    ctypes.CDLL(None).pthread_exit(0)
if os.fork():
    time.sleep(0.2)
    print("hopping", flush=True)
    time.sleep(600)
while os.write(beat, b"."):
    if os.fork():
        os._exit(0)
"""


@contextlib.contextmanager
def forwarded(user, pod):
    words = [*user.command, "port-forward", "--address=127.0.0.1", pod, ":8000"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
        try:
            yield "127.0.0.1", int(re.search(r":(\d+) ->", process.stdout.readline())[1])
        finally:
            process.kill()


def echoes(connection):
    with contextlib.suppress(OSError):
        connection.sendall(b"x\n")
        return connection.recv(2) == b"x\n"
    return False


def reaches(address):
    with contextlib.suppress(OSError), socket.create_connection(address, timeout=10) as connection:
        return echoes(connection)
    return False


def test_a_port_forward_of_someone_shut_out_makes_no_more_connections(ada, alice, bob):
    ada.apply(template(workspaces=[{"name": "dev", "command": ["python", "-c", ECHO]}]))
    alice.apply(sandbox())
    alice.ready("s")
    pod = alice.status()["podName"]
    eventually(lambda: alice.sh("s", f'python -c "{ASK}"', check=False) == "in")

    with forwarded(bob, pod) as idle, forwarded(bob, pod) as busy, socket.create_connection(busy, 10) as held:
        assert reaches(idle)
        assert echoes(held)
        alice.sandgate("access", "private", "s")
        alice.sandgate("access", "confirm", "s")

        assert not reaches(idle)
        assert not echoes(held)

    assert alice.sh("s", f'python -c "{ASK}"') == "in"
    assert "pause and resume" in alice.refusal("port-forward", pod, ":8000")
    alice.pause()
    alice.resume()
    eventually(lambda: alice.sh("s", f'python -c "{ASK}"', check=False) == "in")
    with forwarded(alice, alice.status()["podName"]) as own:
        assert reaches(own)


def test_a_session_cannot_outrun_its_end(alice, bob):
    alice.apply(sandbox())
    alice.ready("s")

    with bob.running("s", "python", "-c", HOPPER) as session:
        assert session.stdout.readline() == "hopping\n"
        alice.merge("sandbox/s", {"access": {"mode": "Private"}})
        alice.reason("s", "Applied", of="RulesApplied")
        first, second = alice.sh("s", "stat -c %s /tmp/beat; sleep .5; stat -c %s /tmp/beat").split()
        session.kill()

    assert int(first) == int(second) > 0


def test_only_the_api_server_can_report_an_entry(kube, alice):
    alice.apply(sandbox())
    alice.ready("s")
    request = {
        "uid": "u",
        "resource": {"group": "", "version": "v1", "resource": "pods"},
        "subResource": "exec",
        "namespace": kube.namespace,
        "name": alice.status()["podName"],
        "operation": "CONNECT",
        "userInfo": {"username": "mallory"},
        "object": {"container": "dev", "command": ["true"]},
    }
    review, address = json.dumps({"request": request}), support.own_pods("operator")[0]["status"]["podIP"]

    with contextlib.closing(
        http.client.HTTPSConnection(address, 8443, context=ssl._create_unverified_context())
    ) as port:
        port.request("POST", "/admission/entry", review)
        assert json.load(port.getresponse())["response"]["allowed"] is False
    for user in (alice, kube):
        sent = user(
            "create",
            "--raw",
            "/apis/data.sandgate.dev/v1alpha1/entryreviews",
            "-f",
            "-",
            stdin=review,
            check=False,
        )
        assert "Forbidden" in sent.stderr

    alice.sh("s", "true")
    records = eventually(lambda: alice.audit("s"))
    assert {each["user"] for each in records if each["operation"] == "exec"} == {"alice"}


def test_only_an_admin_writes_a_template_that_gets_the_admin_only_secrets(kube, ada, bob):
    kube("create", "role", "author", "--verb=create,patch,get", "--resource=sandboxtemplates.sandgate.dev")
    kube("create", "rolebinding", "author", "--role=author", "--user=bob")

    def restricted(name, *command):
        return template(
            name,
            workspaces=[{"name": "dev", "restriction": {"lifetime": "ALWAYS"}, "command": command}],
            volumeMounts=[],
        )

    eventually(lambda: not bob.apply(template("plain"), check=False).returncode)
    ada.apply(restricted("vault"))

    for manifest in (restricted("own"), restricted("plain"), restricted("vault", "env"), template("vault")):
        assert re.search(r"spec.workspaces\[0\].restriction: .*`administer`", bob.refusal(manifest))
    bob("label", "sandboxtemplate/vault", "a=b")
