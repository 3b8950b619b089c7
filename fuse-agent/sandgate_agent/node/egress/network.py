"""What a node's proxies are told about the network outside, and the server that they are forked from."""

import base64
import contextlib
import os
import pathlib

import msgspec

from sandgate import assignment, names
from sandgate_agent.egress import messages
from sandgate_agent.node.workers.forks import ForkServer

# The agent's own. A workspace's root user can rewrite the pod's.
RESOLV_CONF = pathlib.Path("/etc/resolv.conf")


def _resolver_lines(keyword: str) -> list[list[str]]:
    with contextlib.suppress(FileNotFoundError):
        rows = (line.split() for line in RESOLV_CONF.read_text().splitlines())
        return [row[1:] for row in rows if row[:1] == [keyword]]
    return []


def search_list(namespace: str) -> tuple[str, ...]:
    """A pod's is the agent's, with its own namespace in the first entry."""
    entries = [each.lower().removesuffix(".") for line in _resolver_lines("search")[-1:] for each in line]
    if len(entries) > 1 and entries[1].startswith("svc."):
        entries[0] = f"{namespace}.{entries[1]}"
    return tuple(filter(None, entries))


def fork_server(settings: assignment.AgentSettings) -> ForkServer:
    """It gets none of the agent's environment, which has the keys to the store."""
    nameservers = settings.egress.nameservers or tuple(
        line[0] for line in _resolver_lines("nameserver") if line
    )
    user, password = (os.environ.get(each) for each in names.PROXY_LOGIN_VARIABLES.values())
    network = messages.Network(
        settings=msgspec.structs.replace(settings.egress, nameservers=nameservers),
        blocked=settings.blocked_addresses,
        proxy_login=f"Basic {base64.b64encode(os.fsencode(f'{user}:{password}')).decode()}" if user else None,
    )
    variables = {messages.SETTINGS_VARIABLE: msgspec.json.encode(network).decode(), "LANG": "C.UTF-8"}
    return ForkServer("sandgate_agent.egress.fork_server", env=variables)
