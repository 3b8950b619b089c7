"""A pod's network with no cluster: real namespaces, cgroups, firewall and proxy, under the agent's code."""

import asyncio
import contextlib
import json
import os
import pathlib
import subprocess
import sys
import threading
import time
import uuid

import outside

from sandgate import assignment, secrets
from sandgate.egress import credentials, trust
from sandgate.egress.types import HostRules
from sandgate.models.egress import Host
from sandgate_agent.audit.record.spec import AuditSpec
from sandgate_agent.node.containers import containers
from sandgate_agent.node.egress import network, pod_egress
from sandgate_agent.node.host import layout
from sandgate_agent.system import cgroups

CGROUPS = pathlib.Path("/sys/fs/cgroup")
KEY = "sk-only-the-server-sees-this"
WORKSPACES = "dev", "neighbour"
RESOLV_CONF = (
    f"nameserver {outside.ADDRESS}\nsearch team.svc.cluster.local svc.cluster.local "
    "cluster.local\noptions ndots:5\n"
)


@contextlib.contextmanager
def namespace():
    """A process in a new network namespace, which has no link to anywhere."""
    command = ["unshare", "--net", "sh", "-c", "ip link set lo up; echo; read _"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        try:
            yield holder.pid
        finally:
            holder.kill()


def entering(pid):
    return ["nsenter", "--target", str(pid), "--net"]


def egress(*hosts, only=None, cidrs=(), ports=None):
    """Each host is a name, or an entry as a template has it."""
    entries = (
        Host.model_validate({"name": each} if isinstance(each, str) else each).to_rule() for each in hosts
    )
    return secrets.Egress(cidrs=tuple(cidrs), ports=ports, hosts=HostRules(hosts=tuple(entries), only=only))


def until(probe):
    deadline = time.monotonic() + 30
    while not (result := probe()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return result


class Node:
    """Runs the agent's side on a thread."""

    def __init__(self, world, **settings):
        self.world, self.loop = world, asyncio.new_event_loop()
        self.settings = assignment.AgentSettings(
            kubelet_dir="",
            state_dir="",
            cache_limit=0,
            journal_limit=0,
            blocked_addresses=(outside.BLOCKED,),
            egress=assignment.EgressSettings(**{"authorities": world.authority} | settings),
        )
        self.forks = network.fork_server(self.settings)
        self._thread = threading.Thread(target=self.loop.run_forever)
        self._thread.start()

    def call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop).result(60)

    def take_errors(self):
        """What proxies have logged. They write to the capture file of the test that started the first."""
        if self.forks._running is None:
            return ""
        with open(f"/proc/{self.forks._running[0].pid}/fd/2", "r+") as log:
            if not log.seekable():
                return ""
            said = log.read()
            log.truncate(0)
        return said

    def close(self):
        self.call(self.forks.stop())
        self.call(self.loop.shutdown_default_executor())
        self.loop.call_soon_threadsafe(self.loop.stop)
        self._thread.join()
        self.loop.close()


class Pod:
    _count = 0

    def __init__(self, node, home, stack, *, ipv4=True):
        self.node, self.uid, self.secrets = node, str(uuid.uuid4()), {"key": {"value": f"{KEY}\n".encode()}}
        self.home, self._stack, self._paths = home, stack, layout.PodLayout(home / self.uid)
        self._cgroup = cgroups.Cgroup(cgroups.v2_root(CGROUPS) / f"sandgate-test-pod{self.uid}", is_v1=False)
        self._cgroup.path.mkdir()
        stack.callback(self._cgroup.remove)
        self.network = stack.enter_context(namespace())
        self._link(ipv4)
        (home / "resolv.conf").write_text(
            RESOLV_CONF if ipv4 else RESOLV_CONF.replace(outside.ADDRESS, outside.IPV6)
        )
        self.running = {name: self._start_container(name) for name in WORKSPACES}
        self.audit = AuditSpec(file=str(home / "audit"), namespace="team", sandbox="s")
        self._state, self._lock, self._woken = pod_egress.EgressState(), asyncio.Lock(), set()
        self.start_agent()
        stack.callback(self.stop_agent)

    def _link(self, ipv4):
        Pod._count += 1
        number, world = Pod._count, self.node.world.enter
        theirs = (
            f"ip link add pod{number} type veth peer name eth0 netns {self.network}; "
            f"ip link set pod{number} up"
        )
        ours = "ip link set eth0 up"
        for prefix, length, flag in [
            (f"fd00:{number}::", 64, "nodad"),
            *[(f"10.98.{number}.", 24, "")] * ipv4,
        ]:
            theirs += f"; ip address add {prefix}1/{length} dev pod{number} {flag}"
            ours += f"; ip address add {prefix}2/{length} dev eth0 {flag}; ip route add default via {prefix}1"
        subprocess.run([*world, "sh", "-ec", theirs], check=True)
        subprocess.run([*entering(self.network), "sh", "-ec", ours], check=True)

    def _start_container(self, name):
        self._paths.launcher(name).mkdir(parents=True)
        script = f"mount --bind {self.home}/resolv.conf /etc/resolv.conf; echo; read _"
        command = [*entering(self.network), "unshare", "--mount", "sh", "-ec", script]
        first = self._stack.enter_context(
            subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        )
        first.stdout.readline()
        (own := cgroups.Cgroup(self._cgroup.path / name, is_v1=False)).create_with(first.pid)
        self._stack.callback(lambda: (self.node.call(own.kill()), until(own.remove)))
        root = containers.Root(None, None, frozenset())
        return containers.Container(first.pid, containers._start_time(first.pid), 0, 0, os.getpid(), root)

    def start_agent(self):
        self.egress = pod_egress.PodEgress(
            self._state,
            self._paths,
            forks=self.node.forks,
            settings=self.node.settings,
            processes=lambda: list(self._cgroup.processes()),
            save_state=lambda: None,
            wake=lambda: self._woken.add(self.node.loop.create_task(self._apply())),
        )

    def stop_agent(self):
        self.node.call(self.egress.close())

    def allow(self, *hosts, neighbour=None, audit="Writes", **more):
        self.limit(audit=audit, dev=egress(*hosts, **more), neighbour=neighbour)

    def limit(self, *, audit="Writes", **limits):
        workspaces = tuple(
            assignment.Workspace(
                name=name,
                lockdown=secrets.Lockdown(egress=limits.get(name)),
                proxied=bool(limits.get(name) and limits[name].hosts),
            )
            for name in WORKSPACES
        )
        claim = assignment.Claim(sandbox="s", sandbox_uid="u", audit=audit)
        self.assigned = assignment.Assignment(
            terms=assignment.Terms(
                namespace="team", pod_uid=self.uid, mounts=(), workspaces=workspaces, claim=claim
            ),
            revision=1,
            credentials={
                name: credentials.resolve(each.hosts, self.secrets)
                for name, each in limits.items()
                if each and each.hosts
            },
        )
        self.apply()

    def apply(self):
        self.node.call(self._apply())

    async def _apply(self):
        async with self._lock:
            await self.egress.apply(self.assigned, self.running, self.audit, close_forwards=False)

    @property
    def proxy(self):
        """Its process id."""
        info = pathlib.Path(f"/proc/self/fdinfo/{self.egress._proxy._pidfd}").read_text()
        return int(info.partition("Pid:")[2].split()[0])

    def start(self, *command, workspace="dev", path=None):
        """In a workspace, with no setting for a proxy, and only the variables that Sandgate gives."""
        bundle = self._paths.launcher(workspace) / trust.BUNDLE
        variables = dict.fromkeys(
            trust.VARIABLES, str(bundle if bundle.exists() else self.node.world.home / "ca.pem")
        )
        variables |= {
            "PATH": path or "/usr/sbin:/usr/bin:/bin",
            "HOME": str(self.home),
            "PIP_CONFIG_FILE": os.devnull,
            "GIT_CONFIG_NOSYSTEM": "1",
        }
        joining = f'echo $$ >{self._cgroup.path}/{workspace}/cgroup.procs; exec "$@"'
        enter = [*entering(self.running[workspace].pid), "--mount", f"--wd={self.home}"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        process = subprocess.Popen(
            ["sh", "-ec", joining, "-", *enter, *command], env=variables, text=True, **pipes
        )
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process

    def sh(self, script, **options):
        return self.start("bash", "-c", script, **options).communicate(timeout=60)[0].strip()

    def python(self, text, **options):
        return self.start(sys.executable, "-uc", PRELUDE + text, **options)

    def run(self, text, **options):
        return self.python(text, **options).communicate(timeout=60)[0].strip()

    def records(self, **wanted):
        file = pathlib.Path(self.audit.file)
        lines = file.read_text().split("\n")[:-1] if file.exists() else []
        return [each for each in map(json.loads, lines) if each.items() >= wanted.items()]


PRELUDE = """
import http.client, socket, ssl, sys

def connect(name, port=443, sni=None, protocols=None):
    plain = socket.create_connection((name, port), timeout=20)
    if port in (443, 8443):
        context = ssl.create_default_context()
        context.set_alpn_protocols(protocols or ["http/1.1"])
        return context.wrap_socket(plain, server_hostname=sni or name)
    return plain

def answer(connection):
    response = http.client.HTTPResponse(connection)
    response.begin()
    return f"{response.status} {response.read().decode().strip()}"

def ask(connection, path, host, method="GET", more=""):
    connection.sendall(f"{method} {path} HTTP/1.1\\r\\nHost: {host}\\r\\n{more}\\r\\n".encode("latin-1"))
    return answer(connection)

def outcome(attempt):
    try:
        return attempt()
    except OSError as error:
        return type(error).__name__
"""
