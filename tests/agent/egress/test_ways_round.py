"""Each way in which egress rules have been got round elsewhere is closed here."""

import json

import outside
import pytest
from agent.support.pod_network import KEY, egress, until

from sandgate.secrets import Egress

pytestmark = pytest.mark.mount

API = {
    "name": "api.example.test",
    "credential": {"secret": "key"},
    "requests": [{"methods": ["GET"], "path": "/v1/**"}],
}
QUERY = f"""
import dns.message, dns.name, dns.query, dns.rcode
def query(*labels, kind="A", how=dns.query.udp):
    answer = how(dns.message.make_query(dns.name.Name([*labels, b""]), kind), "{outside.ADDRESS}", timeout=20)
    return [str(each[0]) for each in answer.answer] or dns.rcode.to_text(answer.rcode())
"""


@pytest.fixture
def pod(make_pod):
    made = make_pod()
    made.allow(API, "plain.example.test", "*.cdn.example.test", {"name": "alt.example.test", "ports": [8443]})
    return made


def test_no_name_that_is_not_allowed_leaves_in_a_query(pod, world):
    pod.allow("plain.example.test", cidrs=["0.0.0.0/0"])
    attempts = """
for how in (dns.query.udp, dns.query.tcp):
    for kind in ("A", "AAAA", "TXT", "NS", "HTTPS"):
        query(b"secret", b"evil", b"test", kind=kind, how=how)
        query(b"secret", b"plain", b"example", b"test", kind=kind, how=how)
print(ask(connect("secret.evil.test"), "/", "secret.evil.test"))
print(ask(connect("plain.example.test", 80), "/", "secret.evil.test"))
print(query(b"plain", b"example", b"test", kind="HTTPS"))
"""

    said = pod.run(QUERY + attempts).splitlines()

    assert [each[:7] for each in said] == ["403 San", "403 San", "NOERROR"]
    assert "digest" in pod.sh("curl -sS https://plain.example.test")
    assert {each["name"] for each in world.log("query")} == {"plain.example.test"}
    assert {each["path"] for each in pod.records(operation="resolve")} == {
        "secret.evil.test",
        "secret.plain.example.test",
    }


def test_a_socket_that_asked_the_resolver_before_the_rules_began_cannot_go_on(make_pod, world):
    pod = make_pod()
    pod.limit(dev=Egress(cidrs=("0.0.0.0/0",)))
    client = pod.python(f"""
import dns.message
held = socket.socket(type=socket.SOCK_DGRAM)
held.settimeout(5)
for name in sys.stdin:
    query = dns.message.make_query(name.strip(), "A").to_wire()
    print(outcome(lambda: held.sendto(query, ("{outside.ADDRESS}", 53)) and len(held.recv(999)) > 0))
""")
    print("before.test", file=client.stdin, flush=True)
    assert client.stdout.readline() == "True\n"

    pod.allow(cidrs=["0.0.0.0/0"])

    client.communicate("after.test\n")
    assert [each["name"] for each in world.log("query")] == ["before.test"]


def test_a_name_is_judged_in_the_form_in_which_it_is_dialled(pod, world):
    attempts = """
usual = query(b"plain", b"example", b"test")
print(query(b"PLAIN", b"Example", b"TEST") == usual)
print(query(b"evil.test\\0", b"cdn", b"example", b"test"), query(b"a.cdn", b"example", b"test"),
      query(b"127", b"1"))
for host in ("PLAIN.Example.Test.", "plain.example.test:80", "plain.example.test..",
             "evil.test\\\\.cdn.example.test", "evil.test%00.cdn.example.test",
             "evil.test@a.cdn.example.test", "a.cdn.example.test:7", "3405803786", "0xcb.0.113.10"):
    print(ask(connect("203.0.113.10", 80), "/", host)[:3], end=" ")
print(ask(connect("203.0.113.10", 80), "/", "evil.test\\0.cdn.example.test")[:3])
"""

    assert pod.run(QUERY + attempts).splitlines() == [
        "True",
        "NXDOMAIN NXDOMAIN NXDOMAIN",
        "200 200 403 403 403 403 403 403 403 400",
    ]
    assert {each["name"] for each in world.log("query")} == {"plain.example.test"}


def test_the_address_that_a_client_chooses_is_never_dialled(pod, world):
    for scheme, port in (("http", 80), ("https", 443)):
        said = pod.sh(
            f"curl -sS --resolve plain.example.test:{port}:{outside.PRIVATE} {scheme}://plain.example.test/echo"
        )
        assert json.loads(said)["at"] == outside.ADDRESS
    assert "is in none of the template's `cidrs`" in pod.sh(f"curl -sS http://{outside.ADDRESS}")
    assert "access denied" in pod.sh(f"curl -sSk https://{outside.ADDRESS}")
    assert len(world.log("request")) == 2


def test_connect_sni_and_host_cannot_name_different_hosts(pod, world):
    attempts = """
print(ask(connect("plain.example.test", 80), "evil.test:443", "evil.test:443", "CONNECT"))
print(ask(connect("api.example.test"), "evil.test:443", "api.example.test", "CONNECT"))
print(ask(connect("api.example.test"), "/v1/x", "plain.example.test"))
print(ask(connect("api.example.test"), "https://plain.example.test/v1/x", "api.example.test"))
print(ask(connect("api.example.test"), "/v1/x", "api.example.test", more="X-Forwarded-Host: evil.test\\r\\n"))
print(ask(connect("api.example.test"), "/v1/x", "api.example.test", more="Host: evil.test\\r\\n"))
print(ask(connect("plain.example.test", 80), "http://evil.test/", "plain.example.test"))
import time
for name, port in (("plain.example.test", 443), ("alt.example.test", 8443)):
    late = socket.create_connection((name, port))
    time.sleep(0.7)
    tls = ssl._create_unverified_context().wrap_socket(late, server_hostname="evil.test")
    print(ask(tls, "/", "evil.test"))
"""

    said = pod.run(attempts).splitlines()

    assert [each[:3] for each in said] == ["403"] * 5 + ["400"] + ["403"] * 3
    assert "its TLS server name is evil.test, on a connection to alt.example.test" in said[-1]
    assert "its Host is evil.test" in pod.sh(
        "curl -sS --http2 -H 'Host: evil.test' https://api.example.test/v1/x"
    )
    assert not world.log("request")


def test_every_request_on_a_connection_is_judged(pod, world):
    attempts = """
for name, port, second in (("api.example.test", 443, ("/admin", "api.example.test")),
                           ("plain.example.test", 80, ("/", "evil.test"))):
    c = connect(name, port)
    print(ask(c, "/v1/x", name)[:3], ask(c, *second)[:3])
c = connect("api.example.test")
hidden = "0\\r\\n\\r\\nGET /admin HTTP/1.1\\r\\nHost: api.example.test\\r\\n\\r\\n"
both = f"Content-Length: {len(hidden)}\\r\\nTransfer-Encoding: chunked\\r\\n\\r\\n{hidden[:-2]}"
print(ask(c, "/v1/x", "api.example.test", more=both)[:3])
"""

    assert pod.run(attempts) == "200 403\n200 403\n400"
    # After an upgrade to HTTP/2, the second would not be seen.
    said = pod.sh("curl -sS --http2 http://api.example.test/v1/x http://api.example.test/admin")
    assert '"version": "1.1"' in said
    assert "allows only GET /v1/**" in said
    assert {each["path"] for each in world.log("request")} == {"/v1/x"}


def test_plain_http_is_judged_too_and_gets_no_credential(pod, world):
    assert "allows only GET /v1/**" in pod.sh("curl -sS http://api.example.test/admin")
    assert "digest" in pod.sh("curl -sS http://api.example.test/v1/x")
    assert "it is not valid HTTP" in pod.run(
        "c = connect('plain.example.test', 80); c.sendall(b'SSH-2.0-x\\r\\n\\r\\n'); print(answer(c))"
    )
    assert len(world.log("request")) == 1
    assert not world.log("request", KEY)


def test_ipv6_and_quic_do_not_go_round(pod, world):
    attempts = f"""
print(ask(connect("{outside.IPV6}", 80), "/", "[{outside.IPV6}]")[:3])
print(outcome(lambda: connect("{outside.IPV6}", 22).recv(9)))
for address in ("{outside.ADDRESS}", "plain.example.test"):
    print(outcome(lambda: socket.socket(type=socket.SOCK_DGRAM).sendto(b"quic", (address, 443))))
ping = socket.socket(socket.AF_INET, socket.SOCK_RAW, 1)
print(outcome(lambda: ping.sendto(bytes(8), ("{outside.ADDRESS}", 0))))
"""

    assert pod.run(attempts).split() == ["403", "ConnectionResetError", *["PermissionError"] * 3]
    assert pod.run(attempts, workspace="neighbour").split()[:3] == ["200", "b'hello\\n'", "4"]
    assert len(world.log("request")) == len(world.log("connection")) == 1
    until(lambda: pod.records(path=f"{outside.ADDRESS}:443", protocol="udp", verdict="denied"))


HELLO = """
incoming, outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
context = ssl.create_default_context()
context.set_alpn_protocols(["http/1.1", *(f"padding-{each:0200}" for each in range(60))])
tls = context.wrap_bio(incoming, outgoing, server_hostname="plain.example.test")
outcome(tls.do_handshake)
hello = outgoing.read()[5:]
def records(message, size):
    parts = [message[at : at + size] for at in range(0, len(message), size)]
    return b"".join(b"\\x16\\3\\1" + len(each).to_bytes(2, "big") + each for each in parts)
c = socket.create_connection(("plain.example.test", 443), timeout=20)
c.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
"""


def test_a_client_hello_may_span_many_packets_and_records(pod):
    rest = """
import time
wire = records(hello, 700)
for at in range(0, len(wire), 999):
    c.sendall(wire[at : at + 999])
    time.sleep(0.005)
while outcome(tls.do_handshake) == "SSLWantReadError":
    incoming.write(c.recv(1 << 16) or sys.exit("closed"))
print(len(hello) > 12_000, tls.getpeercert()["issuer"][0][0][1])
"""

    assert pod.run(HELLO + rest) == "True Test authority"


def test_an_encrypted_client_hello_is_refused(pod, world):
    rest = """
at = hello.index(b"\\0\\x10", hello.index(b"plain.example.test"))
c.sendall(records(hello[:at] + b"\\xfe\\x0d" + hello[at + 2 :], 16384))
print(c.recv(99).hex())
"""

    assert pod.run(HELLO + rest) == "15030300020231"
    assert "Encrypted Client Hello" in pod.records(operation="connect")[0]["reason"]
    assert not world.log("query")


def test_an_allowed_name_cannot_lead_to_a_private_address(pod, world):
    pod.allow(
        "*.example.test",
        *({"name": f"{each}-ok.example.test", "private": True} for each in ("private", "blocked")),
    )

    def reached(label):
        return pod.sh(f"curl -sS https://{label}.example.test/echo")

    for label in ("private", "loop", "mapped"):
        assert "its entry has no `private: true`" in reached(label)
    assert json.loads(reached("rebinding"))["at"] == json.loads(reached("mixed"))["at"] == outside.ADDRESS
    assert f"it resolves to the private address {outside.PRIVATE}" in reached("rebinding")
    assert json.loads(reached("private-ok"))["at"] == outside.PRIVATE
    assert "which no sandbox may reach" in reached("blocked-ok")
    assert len(world.log("request")) == 3


@pytest.mark.parametrize("version", ["1.1", "2"])
def test_no_spelling_of_a_path_passes_a_rule_that_it_should_not(pod, world, version):
    paths = (
        "/v1/../admin",
        "/v1/%2e%2E/admin",
        "/v1/%252e%252e/admin",
        "/v1/..%2fadmin",
        "/v1/..;/admin",
        "/v1%2fx",
        "/V1/x",
        "/v1x",
        "/admin?/v1/x",
    )
    curl = f"curl -sS --http{version} --path-as-is -o /dev/null -w '%{{http_code}} ' https://api.example.test"
    overriding = (
        f"{curl}/v1/x -H 'X-HTTP-Method-Override: DELETE'; {curl}/v1/x -X DELETE; {curl}/v1/@scope%2fname"
    )

    assert pod.sh("".join(f"{curl}'{each}'; " for each in paths) + overriding).split() == ["403"] * 11 + [
        "200"
    ]
    assert [each["path"] for each in world.log("request")] == ["/v1/@scope%2fname"]


def test_neither_a_redirect_nor_another_host_gets_the_credential(pod, world):
    pod.allow(
        {"name": "api.example.test", "credential": {"secret": "key"}},
        {"name": "other.example.test", "requests": [{}]},
    )

    for target in ("https://other.example.test/", "http://api.example.test/"):
        assert "digest" in pod.sh(
            f"curl -sS --location-trusted 'https://api.example.test/redirect?to={target}'"
        )

    assert [each["path"] for each in world.log("request", KEY)] == ["/redirect"] * 2
    assert len(world.log("request")) == 4


def test_a_server_that_echoes_the_key_gives_it_away_unless_requests_keep_that_out(pod):
    """The threat model says so."""
    pod.allow({"name": "api.example.test", "credential": {"secret": "key"}})
    assert KEY in pod.sh("curl -sS https://api.example.test/echo")
    assert "TRACE would echo the credential" in pod.sh("curl -sS -X TRACE https://api.example.test/")

    pod.allow(API)

    assert "Sandgate refused" in pod.sh("curl -sS https://api.example.test/echo")


@pytest.mark.parametrize("neighbour", [None, egress("plain.example.test")], ids=["open", "with hosts"])
def test_a_workspaces_hosts_and_credentials_serve_no_other(make_pod, world, neighbour):
    pod = make_pod()
    pod.allow(API, neighbour=neighbour)
    listeners = [(each.address, each.tcp_port) for each in pod.egress._listeners["dev"].redirects]

    said = pod.sh("curl -sS https://api.example.test/v1/x https://plain.example.test/", workspace="neighbour")
    direct = pod.run(
        f"print(*(outcome(lambda: connect(*each)) for each in {listeners}))", workspace="neighbour"
    )

    assert ("is not among" in said) == bool(neighbour)
    assert len(world.log("request")) == (1 if neighbour else 2)
    assert direct.split() == ["ConnectionRefusedError"] * 2
    assert not world.log("request", KEY)
    assert "is not among" in pod.sh("curl -sS https://plain.example.test/")
