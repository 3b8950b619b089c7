"""Real programs work through the proxy, with no setting of their own."""

import contextlib
import hashlib
import json
import pathlib
import subprocess
import sys

import outside
import pytest
from agent.support.pod_network import KEY, until

pytestmark = pytest.mark.mount

API = {"name": "api.example.test", "credential": {"secret": "key", "format": "Bearer {}"}}
WAYS = {"passed through": {}, "ended": {"requests": [{"path": "/**"}]}}
ways = pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)


@pytest.fixture(scope="module")
def tools(world):
    world.publish_packages()
    script = pathlib.Path(outside.__file__).parents[1] / "dev/test-tools.sh"
    return subprocess.run([script], check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


INSTALLS = {
    "pip": (
        "[ -e v ] || /usr/bin/python3 -m venv v; "
        "v/bin/pip -q --disable-pip-version-check install -i https://HOST/files/simple greeting && "
        "v/bin/python -m greeting"
    ),
    "npm": (
        "npm install --no-audit --no-fund --no-update-notifier --registry https://HOST/files/ greeting && "
        "node -e 'require(\"greeting\")'"
    ),
    "git": "git clone -q https://HOST/files/greeting.git && cat greeting/README",
    "curl": "curl -sS --fail-with-body https://HOST/files/source/README | sed s/git/curl/",
}


@pytest.mark.parametrize("tool", INSTALLS)
def test_a_tool_works_against_allowed_hosts_and_is_told_why_not_against_others(pod, world, tools, tool):
    pod.allow("plain.example.test", {"name": "ended.example.test", **WAYS["ended"]}, "*.cdn.example.test")

    def attempt(host):
        script = INSTALLS[tool].replace("HOST", f"{host}.example.test")
        return pod.sh(f"rm -rf greeting node_modules package* .npm v/lib/*/*/greeting*; {script}", path=tools)

    refused = attempt("other")

    assert attempt("plain").endswith(f"hello from {tool}")
    assert attempt("ended").endswith(f"hello from {tool}")
    why = "other.example.test is not among the template's egress.hosts"
    # pip shows no answer of an index, but it does not try again either.
    assert "Retrying" not in refused
    assert ("No matching distribution" if tool == "pip" else why) in refused
    (denial, *_) = pod.records(operation="request", verdict="denied")
    assert (denial["reason"], denial["workspace"], denial["uid"]) == (why, "dev", 0)
    assert not world.log("query", "other")


@pytest.mark.parametrize(("entry", "issuer"), [({}, "Test authority"), (API, "Sandgate pod")])
def test_tls_is_ended_only_where_the_entry_needs_it(pod, entry, issuer):
    pod.allow({"name": "api.example.test"} | entry)

    assert issuer in pod.run("print(connect('api.example.test').getpeercert()['issuer'])")


@pytest.mark.parametrize("version", ["1.0", "1.1", "2"])
def test_the_server_gets_the_key_in_place_of_the_programs_own(pod, world, version):
    pod.allow(API)

    said = pod.sh(
        f"curl -sSv --http{version} -H 'authorization: mine' 'https://api.example.test/v1/x?token=query'"
    )

    (request,) = world.log("request")
    assert [value for name, value in request["headers"] if name == "authorization"] == [f"Bearer {KEY}"]
    assert request["version"] == version.replace("1.0", "1.1")
    (record,) = until(lambda: pod.records(operation="request"))
    assert (
        record.items()
        >= {
            "path": "https://api.example.test/v1/x",
            "method": "GET",
            "credential": "key",
            "rule": API["name"],
        }.items()
    )
    assert pod.records(operation="connect")[0]["address"] == outside.ADDRESS
    assert not [word for word in (KEY, "query", "mine") if word in json.dumps(pod.records())]
    assert KEY not in said


def test_a_rotation_reaches_an_open_connection_and_a_missing_secret_says_so(pod, world):
    pod.allow(API)
    client = pod.python(
        "c = connect('api.example.test')\nfor _ in sys.stdin: print(ask(c, '/', 'api.example.test'))"
    )

    def ask():
        print(file=client.stdin, flush=True)
        return client.stdout.readline()

    ask()
    pod.secrets["key"] = {"token": b"rotated"}
    pod.allow(API)
    ask()
    del pod.secrets["key"]
    pod.allow(API)

    assert "403 Sandgate refused https://api.example.test/: there is no Secret key with the label" in ask()
    assert [dict(each["headers"])["authorization"] for each in world.log("request")] == [
        f"Bearer {KEY}",
        "Bearer rotated",
    ]


@ways
@pytest.mark.parametrize(
    "options", ["--http1.1 https", "--http2 https", "--http1.1 http", "--http2-prior-knowledge http"]
)
def test_large_bodies_arrive_whole_and_streamed_answers_are_not_held_back(pod, way, options, request):
    pod.allow({"name": "api.example.test"} | way)
    curl, data = f"curl -sSN {options}://api.example.test", outside.BLOCK * 12
    (pod.home / "data").write_bytes(data)
    digest, id = hashlib.sha256(data).hexdigest(), abs(hash(request.node.name))

    assert pod.sh(f"{curl}/mebibytes?count=12 --limit-rate 60M | sha256sum").split()[0] == digest
    assert json.loads(pod.sh(f"{curl}/ --data-binary @data"))["digest"] == digest
    assert json.loads(pod.sh(f"{curl}/ -T - <data"))["digest"] == digest
    stream = pod.start("sh", "-c", f"{curl}/stream?id={id} --max-time 60")
    assert stream.stdout.readline() == "first\n"
    assert pod.sh(f"{curl}/release?id={id}") == ""
    assert stream.stdout.read() == "second\n"


def test_many_streams_share_one_http2_connection_and_each_is_judged(pod, world):
    pod.allow(API | {"requests": [{"path": "/v1/**"}]})

    said = pod.sh(
        "curl -sS --no-progress-meter --http2 -Z --parallel-max 60 -o /dev/null -w '%{http_code}\\n' 'https://api.example.test/v[1-2]/[1-150]'"
    )

    assert (said.count("200"), said.count("403")) == (150, 150)
    assert len(world.log("request")) == 150
    assert len(pod.records(operation="connect")) <= 2


@ways
@pytest.mark.parametrize("scheme", ["ws", "wss"])
def test_websockets_work(pod, way, scheme):
    pod.allow({"name": "api.example.test"} | way)
    # The threaded client uses one TLS socket from two threads, and now and then hangs with no proxy too.
    client = f"""
import asyncio
from websockets.asyncio.client import connect
async def main():
    async with connect("{scheme}://api.example.test/socket", max_size=None) as socket:
        for text in ("abc", "xy" * 300_000):
            await socket.send(text)
            print(await socket.recv() == text[::-1])
asyncio.run(main())
"""

    assert pod.run(client) == "True\nTrue"


def test_other_protocols_pass_on_the_ports_that_are_listed(pod, world):
    pod.allow(
        {"name": "db.example.test", "ports": [outside.GREETING_PORT, outside.ECHO_PORT]}, "web.example.test"
    )
    client = """
print(connect("db.example.test", 22).recv(99))
echo = connect("db.example.test", 7)
echo.sendall(b"\\0query")
echo.shutdown(socket.SHUT_WR)
print(echo.makefile("rb").read())
print(outcome(lambda: connect("web.example.test", 22).recv(99)))
print(ask(connect("db.example.test"), "/", "db.example.test"))
"""

    *answers, refusal = pod.run(client).splitlines()

    assert answers == ["b'hello\\n'", "b'\\x00query'", "ConnectionResetError"]
    assert refusal.endswith("the template's entry db.example.test has the ports 22, 7, and not 443")
    assert len(world.log("connection")) == 2
    assert pod.records(path="web.example.test:22")[0]["verdict"] == "denied"


def test_a_client_that_stops_sending_still_gets_its_answer_and_pipelined_ones_come_in_order(pod):
    pod.allow({"name": "api.example.test", "ports": [80, outside.FAST_PORT]})
    client = """
c = connect("api.example.test", 8080)
c.sendall(b"GET /1 HTTP/1.1\\r\\nHost: api.example.test\\r\\n\\r\\n")
c.shutdown(socket.SHUT_WR)
print(len(c.makefile("rb").read().partition(b"\\r\\n\\r\\n")[2]))
c = connect("api.example.test", 80)
c.sendall(b"GET /1/echo HTTP/1.1\\r\\nHost: api.example.test\\r\\n\\r\\nGET /2/echo HTTP/1.0\\r\\n\\r\\n")
text = c.makefile("rb").read()
print(0 < text.index(b"/1/echo") < text.index(b"/2/echo"))
"""

    assert pod.run(client) == f"{1 << 20}\nTrue"


@pytest.mark.parametrize(
    ("url", "said"),
    [
        ("https://missing.example.test", "the cluster's DNS knows no missing.example.test"),
        ("https://api.forged.test", "the certificate of api.forged.test is not trusted (Hostname mismatch"),
        ("http://closed.example.test:81", "203.0.113.10: Connection refused"),
    ],
)
def test_a_host_that_cannot_be_reached_or_trusted_gets_no_request(pod, world, url, said):
    pod.allow(
        "missing.example.test",
        API | {"name": "api.forged.test"},
        {"name": "closed.example.test", "ports": [81]},
    )

    answer = pod.sh(f"curl -sS -w '%{{http_code}}' {url}")

    assert said in answer
    assert answer.endswith("502")
    assert not world.log("request")
    assert said in until(lambda: [each for each in pod.records() if "error" in each])[0]["error"]


def test_an_authority_that_the_chart_does_not_name_is_not_trusted(make_pod, world):
    pod = make_pod(authorities="")
    pod.allow(API)

    assert "egress.authorities" in pod.sh("curl -sS https://api.example.test")
    assert not world.log("request")


def test_a_pod_with_only_ipv6_is_served(make_pod):
    pod = make_pod(ipv4=False, nameservers=(f"[{outside.IPV6}]:53",))
    pod.allow("six.example.test")

    assert json.loads(pod.sh("curl -sS https://six.example.test/echo"))["at"] == outside.IPV6
    assert "is not among" in pod.sh("curl -sS https://other.example.test")


@pytest.mark.parametrize("resolves", [False, True])
def test_an_upstream_proxy_is_used_for_all_but_private_addresses(
    make_pod, world, monkeypatch, tmp_path, resolves
):
    (tmp_path / "config").write_text(
        f"Port 3128\nListen {outside.PRIVATE}\nBasicAuth team word\nLogLevel Connect\n"
    )
    (tmp_path / "hosts").write_text(f"{outside.ADDRESS} api.example.test\n")
    script = (
        f"mount --bind {tmp_path}/hosts /etc/hosts; "
        f"exec tinyproxy -d -c {tmp_path}/config >{tmp_path}/log 2>&1"
    )
    monkeypatch.setenv("SANDGATE_PROXY_USERNAME", "team")
    monkeypatch.setenv("SANDGATE_PROXY_PASSWORD", "word")
    pod = make_pod(proxy="http://private-proxy.example.test:3128", proxy_resolves=resolves)
    pod.allow(API, {"name": "private.example.test", "private": True})
    assert "the upstream proxy cannot be reached" in pod.sh("curl -sS https://api.example.test")

    with (
        subprocess.Popen([*world.enter, "unshare", "--mount", "sh", "-c", script]) as proxy,
        contextlib.ExitStack() as stack,
    ):
        stack.callback(proxy.kill)
        until(lambda: "digest" in pod.sh("curl -sS https://api.example.test"))
        assert "digest" in pod.sh("curl -sS https://private.example.test")
        log = until(lambda: "CONNECT " in (text := (tmp_path / "log").read_text()) and text)

    assert f"CONNECT {API['name'] if resolves else outside.ADDRESS}:443" in log
    assert log.count("Request (") == 1
    assert dict(world.log("request")[0]["headers"])["authorization"] == f"Bearer {KEY}"


GRPC_SERVER = """
import concurrent.futures, grpc, sys
def count(requests, context):
    for each in requests:
        yield each + b" " + dict(context.invocation_metadata())["authorization"].encode()
    context.abort(grpc.StatusCode.OUT_OF_RANGE, "said in trailers")
handler = grpc.method_handlers_generic_handler("t", {"count": grpc.stream_stream_rpc_method_handler(count)})
options = [("grpc.max_connection_age_ms", 300)]
server = grpc.server(concurrent.futures.ThreadPoolExecutor(), [handler], options=options)
pem = open(sys.argv[1], "rb").read()
server.add_secure_port(sys.argv[2], grpc.ssl_server_credentials([(pem, pem)]))
server.start()
print(flush=True)
input()
"""


def test_grpc_streams_and_trailers_outlast_a_servers_goaway(pod, world):
    pod.allow(API | {"ports": [50051]})
    client = """
import grpc, time
def slowly():
    for each in (b"one", b"two"):
        yield each
        time.sleep(0.8)
call = grpc.secure_channel("api.example.test:50051", grpc.ssl_channel_credentials()).stream_stream("/t/count")
for _ in range(2):
    try:
        for answer in call(slowly(), timeout=30):
            print(answer.decode())
    except grpc.RpcError as error:
        print(error.details())
"""
    command = [
        *world.enter,
        sys.executable,
        "-c",
        GRPC_SERVER,
        world.home / "server.pem",
        f"{outside.ADDRESS}:50051",
    ]

    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as server:
        server.stdout.readline()
        said = [
            each for each in pod.run(client).splitlines() if "GOAWAY" not in each and "WARNING" not in each
        ]

    assert said == [f"one Bearer {KEY}", f"two Bearer {KEY}", "said in trailers"] * 2
    until(lambda: sum(each["count"] for each in pod.records(operation="connect")) == 2)
