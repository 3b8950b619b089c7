"""What does the egress proxy cost, beside a direct connection from another workspace of the same pod?"""

import argparse
import pathlib
import statistics
import sys
import uuid

import sandgate

sys.path.insert(0, str(pathlib.Path(__file__).parents[1] / "tests"))
import outside
from cluster import support

MIN_SPEED_RATIO, MAX_ADDED_MS, MAX_IDLE_MIB = 0.5, 2, 15
MEBIBYTES, REQUESTS, PROXIES = 256, 300, 5
FAST = [outside.FAST_PORT, outside.FAST_TLS_PORT]
HOSTS = [
    {"name": "plain.example.test", "ports": FAST},
    {"name": "api.example.test", "ports": FAST, "credential": {"secret": "key"}},
]
DOWNLOADS = {
    "TLS, passed through": f"https://plain.example.test:{outside.FAST_TLS_PORT}",
    "TLS, ended": f"https://api.example.test:{outside.FAST_TLS_PORT}",
    "Plain HTTP": f"http://plain.example.test:{outside.FAST_PORT}",
}
# Each path is new, so each request is a record of its own.
TIMING = f"""
import http.client, socket, ssl, statistics, sys, time
context = ssl.create_default_context(cadata=sys.stdin.read())
context.load_default_certs()
client = http.client.HTTPConnection("api.example.test", {outside.FAST_TLS_PORT})
plain = socket.create_connection((sys.argv[1], client.port))
client.sock = context.wrap_socket(plain, server_hostname=client.host)
seconds = []
for number in range({REQUESTS}):
    began = time.perf_counter()
    client.request("GET", f"/0/{{number}}")
    assert client.getresponse().read() == b""
    seconds.append(time.perf_counter() - began)
print(statistics.median(seconds) * 1000)
"""
MEMORY = """
for each in $(grep -lE 'sandgate_agent.egress.fork_serve[r]' /proc/[0-9]*/cmdline 2>/dev/null); do
  awk '/^Pss:/ { print $2 }' "$(dirname "$each")/smaps_rollup"
done
"""


def memory(node: str) -> list[float]:
    """The PSS in MiB of each proxy, and of the process that forks them."""
    return [int(each) / 1024 for each in support.on_node(node, MEMORY).stdout.split()]


def speed(box: sandgate.Sandbox, url: str, *, direct: bool) -> float:
    options = ["--connect-to", f"::{outside.ADDRESS}:", "--cacert", "/tmp/ca.pem"] * direct
    command = ["curl", "-sSf", "-o", "/dev/null", "-w", "%{size_download} %{time_total}", *options]
    size, seconds = box.run([*command, f"{url}/{MEBIBYTES}"], check=True).stdout.split()
    if int(size) != MEBIBYTES << 20:
        raise SystemExit(f"{url} gave {size} bytes")
    return MEBIBYTES / float(seconds)


def measure(kube: support.Kubectl, client: sandgate.Client, authority: str, rounds: int) -> bool:
    placed = {"pod": support.on("node1")}
    limited = {"name": "dev", "lockdown": {"egress": {"cidrs": [f"{outside.ADDRESS}/32"], "ports": FAST}}}
    proxied = {"name": "dev", "lockdown": {"egress": {"hosts": HOSTS}}}
    kube.apply(
        support.secret("key", "egress", value="sk-bench"),
        support.template("cidrs", workspaces=[limited], **placed),
        support.template("hosts", workspaces=[proxied, {"name": "direct"}], **placed),
    )
    before = memory("node1")
    client.sandboxes.create(template="cidrs")
    started = len(memory("node1")) - len(before)
    print(f"Processes for a Sandbox with no hosts: {started}")
    boxes, totals = [], []
    for _ in range(PROXIES):
        boxes.append(box := client.sandboxes.create(template="hosts"))
        box.run(["curl", "-sSf", f"{DOWNLOADS['TLS, ended']}/0"], check=True)
        totals.append(sum(memory("node1")))
    pss = (totals[-1] - totals[0]) / (PROXIES - 1)
    print(f"A node's first idle proxy, with the process that forks them: PSS {totals[0]:.1f} MiB")
    print(f"Each further one: {pss:.1f} MiB (target: {MAX_IDLE_MIB})")
    for each in boxes[:-1]:
        each.delete()
    direct, met = box.workspace("direct"), started == 0
    direct.files.write("/tmp/ca.pem", authority)

    for name, url in DOWNLOADS.items():
        pairs = [(speed(direct, url, direct=True), speed(box, url, direct=False)) for _ in range(rounds)]
        theirs, ours = map(statistics.median, zip(*pairs, strict=True))
        is_target = name == next(iter(DOWNLOADS))
        met &= ours / theirs >= MIN_SPEED_RATIO or not is_target
        print(
            f"{name}: {ours:.0f} MiB/s against {theirs:.0f}: {ours / theirs:.2f}"
            + f" (target: {MIN_SPEED_RATIO})" * is_target
        )

    def request_ms(where: sandgate.Sandbox, address: str) -> float:
        return float(where.run(["python", "-c", TIMING, address], input=authority, check=True).stdout)

    pairs = [
        (request_ms(direct, outside.ADDRESS), request_ms(box, "api.example.test")) for _ in range(rounds)
    ]
    theirs, ours = map(statistics.median, zip(*pairs, strict=True))
    print(
        f"A request with a credential: {ours:.2f} ms against {theirs:.2f}: "
        f"adds {ours - theirs:.2f} (target: {MAX_ADDED_MS})"
    )
    return met and pss <= MAX_IDLE_MIB and ours - theirs <= MAX_ADDED_MS


def main(rounds: int) -> bool:
    kube = support.Kubectl(f"bench-{uuid.uuid4().hex[:8]}")
    with support.outside_world() as world:
        support.install(**{"egress.nameservers": [outside.ADDRESS], "egress.authorities": world.authority})
        kube("create", "namespace", kube.namespace)
        try:
            with sandgate.Client(namespace=kube.namespace) as client:
                return measure(kube, client, world.authority, rounds)
        finally:
            kube("delete", "namespace", kube.namespace)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7, help="how many of each")
    sys.exit(0 if main(max(parser.parse_args().rounds, 1)) else 1)
