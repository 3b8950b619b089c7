"""Commands that run through the Python client while a fault lasts."""

import concurrent.futures
import contextlib
import threading
import uuid

from cluster import support

import sandgate

# These faults end pods, and their commands with them.
EXEMPT = "reboot", "failover", "handover"
COUNT = """
import itertools, os, sys, time
print("long", file=open(sys.argv[1], "a"), flush=True)
for number in itertools.takewhile(lambda _: not os.path.exists(sys.argv[1] + ".stop"), itertools.count()):
    print(f"{number:099}", flush=True)
    time.sleep(0.005)
print(number + 1, file=sys.stderr)
"""


class Commands:
    """In one Sandbox: a command that prints numbered lines throughout, and short ones back to back."""

    def __init__(self, box):
        self.box, self.notes = box, f"/tmp/ran-{uuid.uuid4().hex}"
        self.started, self.stopping = threading.Event(), threading.Event()

    def long(self):
        count = ["python", "-c", COUNT, self.notes]
        return self.box.run(count, cwd="/tmp", on_output=lambda *_: self.started.set())

    def short(self):
        answers = []
        try:
            while not self.stopping.wait(0.25):
                answers.append(
                    self.box.run(f"tee -a {self.notes}", cwd="/tmp", input=f"{len(answers)}\n").stdout
                )
        finally:
            self.box.run(["touch", f"{self.notes}.stop"], cwd="/tmp")
        return answers

    def complaints(self, long, answers):
        where, numbers = f"in {self.box.name}", [f"{number}\n" for number in range(len(answers))]
        if long.exit_code != 0:
            yield f"a command ended early {where}: {long.exit_code}, {long.stderr}"
        elif long.stdout != "".join(f"{number:099}\n" for number in range(int(long.stderr))):
            yield f"a command's output was lost or repeated {where}"
        if answers != numbers:
            yield f"short commands gave wrong answers {where}: {answers}"
        ran = self.box.run(f"cat {self.notes}; rm {self.notes}*", cwd="/tmp").stdout
        if sorted(ran.splitlines(keepends=True)) != sorted(["long\n", *numbers]):
            yield f"not every command ran exactly once {where}: {ran.split()}"


@contextlib.contextmanager
def running(fleet, kind):
    """Keeps commands going on both nodes during the block. Yields a list that then has the complaints."""
    complaints = []
    if kind in EXEMPT:
        yield complaints
        return
    one_a_node = {pod["spec"]["nodeName"]: name for name, pod in fleet.pods.items()}
    with (
        sandgate.Client(
            kubeconfig=support.KUBECONFIG, namespace=fleet.kube.namespace, as_user="alice"
        ) as client,
        concurrent.futures.ThreadPoolExecutor(2 * len(one_a_node)) as pool,
    ):
        sandboxes = [Commands(client.sandboxes.get(name)) for name in one_a_node.values()]
        futures = [(pool.submit(each.long), pool.submit(each.short)) for each in sandboxes]
        try:
            support.eventually(lambda: all(each.started.is_set() for each in sandboxes), what="the commands")
            yield complaints
        finally:
            for each in sandboxes:
                each.stopping.set()
        for each, (long, short) in zip(sandboxes, futures, strict=True):
            answers = short.result()
            complaints += each.complaints(long.result(), answers)
