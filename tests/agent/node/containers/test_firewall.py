"""Every form of egress makes a ruleset that the kernel takes. The cluster's tests show what they do."""

import pathlib
import subprocess
import sys

import pytest

from sandgate import assignment
from sandgate.secrets import Egress
from sandgate_agent.node.containers import ruleset

pytestmark = pytest.mark.mount

ROOTS = pathlib.Path("/sys/fs/cgroup"), pathlib.Path("/sys/fs/cgroup/unified")


@pytest.mark.usefixtures("home")
@pytest.mark.parametrize(
    ("egress", "accepts"),
    [
        (Egress(cidrs=()), 0),
        (Egress(cidrs=("10.0.0.0/8",), ports=()), 0),
        (Egress(ports=(443, 443, 53)), 1),
        (Egress(cidrs=("10.0.0.0/8", "10.1.2.3", "fd00::/8")), 3),
        (Egress(cidrs=("0.0.0.0/0", "::/0"), ports=(80,)), 2),
    ],
)
def test_ruleset_loads_twice_and_allows_only_what_is_listed(egress, accepts):
    cgroup = next(root for root in ROOTS if (root / "cgroup.controllers").exists())
    ports = [assignment.Port(number=80, protocol=protocol) for protocol in ("TCP", "UDP", "SCTP")]
    load = 'for time in 1 2; do echo "$0" | nft -f -; done; nft list chain inet sandgate workspace0'

    chain = subprocess.run(
        [
            "unshare",
            "--net",
            "sh",
            "-ec",
            load,
            ruleset.script(ports, {cgroup: ruleset.Limit(egress)}, cgroup),
        ],
        capture_output=True,
        text=True,
    )

    assert chain.returncode == 0, chain.stderr
    assert chain.stdout.count("accept") == accepts
    assert chain.stdout.split()[-3].startswith("reject")


CONNECT = """
import socket, sys
def outcome(address, port):
    try:
        socket.create_connection((address, port), timeout=0.3)
    except OSError as error:
        return "refused" if isinstance(error, ConnectionRefusedError) else "sent"
print(outcome("192.0.2.9", 80), outcome("192.0.2.9", 53), outcome("192.0.2.8", 80))
"""


@pytest.mark.usefixtures("home")
@pytest.mark.parametrize(
    ("egress", "outcomes"),
    [
        (None, "refused sent sent"),
        (Egress(cidrs=("192.0.2.0/24",)), "refused sent sent"),
        (Egress(cidrs=("192.0.2.9/32",)), "sent sent refused"),
    ],
)
def test_a_blocked_address_is_opened_only_by_its_own_entry(egress, outcomes):
    """In a namespace whose one link leads nowhere."""
    rules = ruleset.script([], {}, None, blocked=["192.0.2.9", "fd00::9"], for_all=ruleset.Limit(egress))
    link = "ip link add name one type veth peer name two; ip address add 192.0.2.1/24 dev one"
    link += "; for each in one two lo; do ip link set dev $each up; done"
    script = f'{link}; echo "$0" | nft -f -; exec "$1" -c "$2"'

    done = subprocess.run(
        ["unshare", "--net", "sh", "-ec", script, rules, sys.executable, CONNECT],
        capture_output=True,
        text=True,
    )

    assert (done.stdout.strip(), done.stderr) == (outcomes, "")
