"""One method for each kind of fault. Each shows that it took effect, and undoes itself whatever happens."""

import contextlib
import time

from cluster import support
from cluster.bucket.faults import disks, installation, network
from cluster.bucket.faults.fleet import DRIVES
from cluster.bucket.faults.installation import NODES
from cluster.support import eventually, system

# An idle worker has no request to lose, so this waits a while for it to be at work.
KILL_AT_WORK = """
tries=20000
while read -r stat </proc/$pid/stat && [ $((tries -= 1)) -gt 0 ]; do
  case ${stat##*) } in [RD]*) break ;; esac
done
kill -KILL $pid
while [ -e /proc/$pid/fd/0 ]; do sleep 0.05; done
"""


def _node_sh(*arguments):
    support.run(support.ROOT / "dev/node.sh", *arguments)


def _node_is_ready(node):
    conditions = system.get("node", node)["status"]["conditions"]
    return any(each["type"] == "Ready" and each["status"] == "True" for each in conditions)


class Injection:
    """Injects one fault, and notes its target and the pods that it hits in `fault`."""

    def __init__(self, fault, dice, fleet, store):
        self.fault, self.dice, self.fleet, self.store = fault, dice, fleet, store

    def run(self):
        getattr(self, self.fault.kind.replace("-", "_"))()

    def _node(self, node=None):
        self.fault.target = node = node or self.dice.choice(NODES)
        self.fault.hit = self.fleet.pods_on(node)
        return node

    def _hold(self):
        """Keep the fault up for a while, and until the writers that need only their node have gone on."""
        since = time.time()
        time.sleep(self.dice.uniform(1, 2.5))

        def stuck():
            return [
                task for task in self.fleet.behind(since) if task[0] in self.fleet.local and "ledger" in task
            ]

        eventually(lambda: not stuck(), what=lambda: f"{stuck()} to go on during the fault")

    def worker(self):
        of = self.dice.choice([*DRIVES, None])
        pod = self.fleet.pods[self.fleet.writer_of(of) if of else "reader"]
        self.fault.target = pod["metadata"]["name"]
        # It ends only when the process has, and fails if there was none.
        support.on_node(pod["spec"]["nodeName"], f"set -e; pid={support.worker_of(pod)}\n{KILL_AT_WORK}")

    def agent(self):
        installation.replace("agent", node=self._node())

    def keeper(self):
        installation.replace("keeper", node=self._node())

    def holders(self):
        node = self._node()
        assert len(installation.pods(*installation.HOLDERS, node=node)) == 2
        installation.replace(*installation.HOLDERS, node=node)

    def operator(self):
        installation.replace("operator")

    def upgrade(self):
        old, pods = installation.running_image(), installation.pods("operator", *installation.HOLDERS)
        installation.upgrade("" if old.endswith(installation.OTHER_TAG) else installation.OTHER_TAG)
        self.fault.target = installation.running_image()
        assert not pods.keys() & installation.pods("operator", *installation.HOLDERS).keys()

    def api(self):
        try:
            _node_sh("stop-api")
            assert system("get", "--raw", "/readyz", "--request-timeout=2s", check=False).returncode
            since = time.time()
            self._hold()
            eventually(lambda: not self.fleet.behind(since), what="every task to go on with no API server")
        finally:
            _node_sh("start-api")
            installation.wait()

    def _relay(self, choose, expected):
        self.fault.hit = self.fleet.pods_on(*NODES)
        with network.relayed(NODES, self.store, choose) as done:
            self._hold()
            eventually(lambda: set(done) >= expected, what=lambda: f"the relay to do more than {set(done)}")

    def store_slow(self):
        self._relay(lambda: "delay", {"delay"})

    def store_errors(self):
        errors = ["refuse", "drop", "drop-answer"]
        self._relay(lambda: self.dice.choice(errors + ["pass"] * 4), set(errors))

    def store_absent(self):
        self.fault.hit = self.fleet.pods_on(*NODES)
        with network.firewall(NODES, network.refusal(self.store)):
            self._hold()
            eventually(lambda: all(map(network.packets_stopped, NODES)), what="both nodes to be refused")

    def disk(self):
        node, events = self._node(), self.fleet.logs.events
        start = len(events)

        def refused():
            disks.fill(node)  # again and again, since each commit frees some of the journal
            return any(each.error == "ENOSPC" for each in events[start:])

        try:
            eventually(refused, what="a writer to get ENOSPC")
            time.sleep(self.dice.uniform(0.5, 2))
        finally:
            disks.free(node)

    def network(self):
        with network.cut(node := self._node()):
            self._hold()
            eventually(lambda: network.packets_stopped(node), what="a packet to be dropped")

    def failover(self):
        node, fleet = self._node("node2"), self.fleet
        moving = [name for name, (_, home) in DRIVES.items() if home == node]
        rescued = fleet.rescued("far")

        def have_moved():
            fleet.look()
            moved = [name for name, pod in fleet.pods.items() if pod["spec"]["nodeName"] != node]
            return {fleet.sandboxes[name] for name in moved} >= set(moving)

        with self._impatient(moving), network.cut(node):
            self._hold()
            system("wait", f"node/{node}", "--for=condition=Ready=Unknown", "--timeout=200s")
            eventually(have_moved, what="the writers to move")
            # The old writers come back to find that their successors have published.
            fleet.settle()
        eventually(lambda: _node_is_ready(node), what=f"{node} to come back")
        eventually(lambda: fleet.rescued("far") - rescued, what="a rescued snapshot")
        installation.wait()

    @contextlib.contextmanager
    def _impatient(self, drives):
        """Only for this fault: a reboot must not become a failover, which may lose more."""
        try:
            for name in drives:
                self.fleet.kube.patch(f"drive/{name}", "/spec/failoverAfter", "2s")
            yield
        finally:
            for name in drives:
                self.fleet.kube.patch(f"drive/{name}", "/spec/failoverAfter", "5m")

    def reboot(self):
        node = self._node()
        before = system.get("node", node)["status"]["nodeInfo"]["bootID"]
        try:
            disks.drop_unsynced(node)
        finally:
            _node_sh("cut", node)
            _node_sh("boot", node)
        assert system.get("node", node)["status"]["nodeInfo"]["bootID"] != before
        # Until then its pods' status is that of the last boot.
        self.fleet.settle()
        installation.wait()

    def handover(self):
        """Delete a writer's Sandbox. The one that waits takes over, or else a new one."""
        self.fault.target = of = self.fault.target or self.dice.choice(list(DRIVES))
        name = self.fleet.writer_of(of)
        self.fault.hit = frozenset([self.fleet.pods.pop(name)["metadata"]["name"]])
        self.fleet.add_writer(of)
        self.fleet.remove(name)
