"""Rules that change, a proxy or an agent that goes, and floods."""

import os
import pathlib
import signal
import subprocess

import outside
import pytest
from agent.support.pod_network import KEY, egress, entering, until

from sandgate.secrets import Egress
from sandgate_agent.egress import limits

pytestmark = pytest.mark.mount

API = {"name": "api.example.test", "credential": {"secret": "key"}}
ECHO = {"name": "db.example.test", "ports": [outside.ECHO_PORT]}
HOLD = """
names = "api", "plain", "a.cdn", "b.cdn"
held = {name: connect(f"{name}.example.test") for name in names} | {"db": connect("db.example.test", 7)}
def works(name, c):
    if name == "db":
        return c.send(b"1") and c.recv(1) == b"1"
    return ask(c, "/", f"{name}.example.test").startswith("200")
for _ in sys.stdin:
    print(*(name for name, c in held.items() if outcome(lambda: works(name, c)) is True))
"""


def working(client):
    print(file=client.stdin, flush=True)
    return client.stdout.readline().split()


def test_taking_a_host_away_ends_its_connections_and_no_others(pod):
    hosts = [API, "plain.example.test", "*.cdn.example.test", ECHO]
    pod.allow(*hosts)
    client = pod.python(HOLD)
    assert working(client) == ["api", "plain", "a.cdn", "b.cdn", "db"]

    pod.allow(*hosts, only=("api.example.test", "plain.example.test", "a.cdn.example.test"))
    assert working(client) == ["api", "plain", "a.cdn"]
    assert "not among the Sandbox's spec.egress.hosts" in pod.sh("curl -sS https://b.cdn.example.test")
    pod.allow({"name": "plain.example.test", "requests": [{"path": "/other"}]}, "*.cdn.example.test")
    assert working(client) == ["a.cdn"]


def test_connections_from_before_the_rules_are_cut(pod):
    pod.limit()
    client = pod.python(HOLD)
    assert len(working(client)) == 5

    pod.allow(API, "plain.example.test")

    assert working(client) == []


def test_while_the_proxy_or_the_agent_is_away_nothing_gets_out_and_then_all_works_again(pod, world):
    pod.allow(API)
    address = pod.run("print(socket.gethostbyname('api.example.test'))")
    attempts = (
        f"curl -sSm1 http://{outside.ADDRESS}; "
        f"curl -sSm1 https://api.example.test --resolve api.example.test:443:{address}"
    )
    first = pod.proxy

    os.kill(first, signal.SIGSTOP)
    assert pod.sh(attempts).count("curl: (28)") == 2
    os.kill(first, signal.SIGKILL)
    assert not world.log("request")
    assert "digest" in pod.sh("curl -sS https://api.example.test")
    assert pod.proxy != first

    pod.stop_agent()
    assert pod.sh(attempts).count("curl: (7)") == 2
    assert "Could not resolve" in pod.sh("curl -sS https://api.example.test")
    # A program that loaded its authorities and looked its host up before goes on.
    earlier = pod.python(
        "context = ssl.create_default_context(); print(); "
        f"input()\nc = socket.create_connection(('{address}', 443))\nprint(ask(context.wrap_socket(c, "
        "server_hostname='api.example.test'), '/', 'api.example.test')[:3])"
    )
    earlier.stdout.readline()
    pod.start_agent()
    pod.apply()

    assert earlier.communicate("\n")[0] == "200\n"
    assert len(world.log("request", KEY)) == len(world.log("request")) == 2


def test_the_proxy_has_no_privilege_and_no_files(pod):
    pod.allow(API)
    process = pathlib.Path(f"/proc/{pod.proxy}")

    status = dict(line.split(":\t", 1) for line in (process / "status").read_text().splitlines())

    assert set(status["Uid"].split()) == {str((1 << 31) + pod.proxy)}
    assert (int(status["CapPrm"], 16), status["NoNewPrivs"], status["Groups"].strip()) == (0, "1", "")
    assert list((process / "root").iterdir()) == []
    assert (process / "ns/net").samefile(f"/proc/{pod.network}/ns/net")
    assert b"PATH=" not in (process / "environ").read_bytes()


def test_with_only_cidrs_there_is_no_proxy_and_refusals_are_audited(pod):
    pod.limit(dev=Egress(cidrs=(f"{outside.ADDRESS}/32",), ports=(outside.ECHO_PORT,)))
    targets = (outside.ADDRESS, 7), (outside.ADDRESS, 22), (outside.ADDRESS, 22), (outside.IPV6, 7)

    said = pod.run(f"print(*(outcome(lambda: bool(connect(*each))) for each in {targets}))")

    assert said.split() == ["True", *["ConnectionRefusedError"] * 3]
    assert pod.egress._proxy is None
    until(lambda: sum(each["count"] for each in pod.records()) == 3)
    found = {(each["path"], each["verdict"], each["workspace"], each["protocol"]) for each in pod.records()}
    assert found == {
        (f"{outside.ADDRESS}:22", "denied", "dev", "tcp"),
        (f"[{outside.IPV6}]:7", "denied", "dev", "tcp"),
    }


def test_cidrs_add_to_hosts_and_loopback_stays_open(pod):
    pod.allow(API, cidrs=[f"{outside.ADDRESS}/32"], ports=(outside.GREETING_PORT,))
    client = f"""
server = socket.create_server(("127.0.0.1", 7000))
print(connect("{outside.ADDRESS}", 22).recv(9), bool(connect("localhost", 7000)), bool(server.accept()))
print(outcome(lambda: connect("{outside.ADDRESS}", 7).recv(9)))
"""

    assert pod.run(client) == "b'hello\\n' True True\nConnectionResetError"


def test_repeats_are_counted_and_the_level_denials_records_only_those(pod):
    many = "c = connect('api.example.test')\nfor _ in range(50): ask(c, '/', 'api.example.test')"
    pod.allow(API)
    pod.run(many)
    until(lambda: sum(each["count"] for each in pod.records(operation="request")) == 50)
    assert len(before := pod.records()) < 25

    pod.allow(API, audit="Denials")
    pod.run(many + "\nask(connect('203.0.113.10', 80), '/', 'evil.test')")

    assert [each["path"] for each in pod.records()[len(before) :]] == ["http://evil.test/"]


def test_floods_meet_their_limits_and_leave_the_neighbour_working(pod):
    pod.allow(API, ECHO, neighbour=egress(API))
    flood = pod.python(f"""
import dns.message, resource
resource.setrlimit(resource.RLIMIT_NOFILE, (4096, 4096))
address = socket.gethostbyname("db.example.test")
def opened():
    c = connect(address, 7)
    c.send(b"1")
    return c.recv(1) and c
held = [outcome(opened) for _ in range({limits.CONNECTIONS + 50})]
print(sum(isinstance(each, socket.socket) for each in held))
udp = socket.socket(type=socket.SOCK_DGRAM)
query = dns.message.make_query("00000000.evil.test", "A").to_wire()
udp.connect(("{outside.ADDRESS}", 53))
for count in range(1 << 30):
    for each in range(20):
        udp.send(query.replace(b"00000000", b"%08d" % (count * 20 + each)))
    if dns.message.from_wire(udp.recv(999)).rcode() == 5:
        print("refused")
""")

    assert int(flood.stdout.readline()) == limits.CONNECTIONS, pod.records()[-5:]
    assert flood.stdout.readline() == "refused\n"
    assert pod.sh("curl -sS https://api.example.test/[1-20]", workspace="neighbour").count("digest") == 20
    flood.kill()
    reasons = {
        each["reason"]
        for each in until(lambda: pod.records(host="*", operation="resolve")) + pod.records(host="*")
    }
    assert reasons == {"the limit is 512 open connections", "the limit is 500 look-ups a second"}
    until(lambda: "digest" in pod.sh("curl -sS https://api.example.test"))


def test_the_proxy_resolves_names_although_a_workspace_has_asked_from_every_port(pod):
    """The kernel remembers each of those queries as redirected."""
    pod.allow(ECHO)
    narrow = "echo 40000 40063 >/proc/sys/net/ipv4/ip_local_port_range"
    subprocess.run([*entering(pod.network), "sh", "-ec", narrow], check=True)

    said = pod.run(f"""
import dns.message, dns.query
query = dns.message.make_query("db.example.test", "A")
for port in range(40000, 40064):
    outcome(lambda: dns.query.udp(query, "{outside.ADDRESS}", source_port=port, timeout=20))
c = connect("db.example.test", 7)
print(c.send(b"1") and c.recv(1))
""")

    assert said == "b'1'", pod.records()[-1:]


def test_garbage_on_any_port_harms_only_its_own_connection(pod):
    """The fixture checks that the proxy logged no fault."""
    pod.allow(API, {"name": "plain.example.test", "requests": [{}]})
    first = pod.proxy
    fuzz = """
import h2.connection, random, time
chance = random.Random(20)
session = h2.connection.H2Connection()
session.initiate_connection()
for id in (1, 3, 5):
    session.send_headers(id, {":method": "POST", ":scheme": "http", ":authority": "plain.example.test",
                              ":path": "/quiet"}.items())
    session.send_data(id, b"body", end_stream=id != 3, pad_length=3)
session.reset_stream(3)
session.ping(bytes(8))
head = b"POST /quiet HTTP/1.1\\r\\nHost: plain.example.test\\r\\n"
chunked = b"Transfer-Encoding: chunked\\r\\nExpect: 100-continue\\r\\n\\r\\n2\\r\\nab\\r\\n0\\r\\nA: b\\r\\n"
seeds = [session.data_to_send(), head + chunked + b"\\r\\n" + head + b"\\r\\n",
         head + b"Upgrade: websocket\\r\\nConnection: upgrade\\r\\nContent-Length: 1\\r\\n\\r\\nxyz"]
address = socket.gethostbyname("plain.example.test")
for _ in range(30):
    batch = []
    for _ in range(30):
        data = bytearray(chance.choice(seeds))
        for _ in range(chance.randrange(4)):
            at = chance.randrange(len(data))
            put = chance.choice((chance.randbytes(1), bytes([chance.randrange(10)]), b"", b" "))
            data[at : at + chance.choice((1, 1, 1, 0, 9))] = put
        batch.append(c := connect(address, chance.choice((80, 80, 80, 53))))
        c.sendall(data)
    time.sleep(0.05)
    for c in batch:
        outcome(lambda: c.shutdown(socket.SHUT_WR) or c.makefile("rb").read())
print("done")
"""

    assert pod.run(fuzz) == "done"
    assert "digest" in pod.sh("curl -sS https://api.example.test")
    assert pod.proxy == first
