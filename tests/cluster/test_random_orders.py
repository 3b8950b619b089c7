"""Creates, snapshots, forks, pauses, resumes, restores and deletes in a random order, with names reused.

No step waits for the one before. Each Sandbox counts in its root file system, and writes every count to a
Drive of its own afterwards, so the Drive shows what a new pod should have found.
"""

import dataclasses
import json
import os
import random
import time

import pytest
from cluster import support
from cluster.support import condition, drive, eventually, mount, sandbox, sandbox_snapshot, template

import sandgate

SEED = int(os.environ.get("SANDGATE_SOAK_SEED") or 16)
STEPS = int(os.environ.get("SANDGATE_SOAK_STEPS") or 90)
SANDBOXES, SNAPSHOTS = ["a", "b", "c"], ["x", "y"]
WEIGHTS = {
    "create": 1,
    "snapshot": 3,
    "fork": 3,
    "pause": 4,
    "resume": 6,
    "restore": 2,
    "delete": 1,
    "drop": 2,
}
COUNT = """
echo "found $(tail -n 1 /tmp/count 2>/dev/null)" >>/workspace/log
run=$ID:$(cat /proc/sys/kernel/random/uuid) n=0
while n=$((n+1)); do echo $run:$n >>/tmp/count; echo "wrote $run:$n" >>/workspace/log; sleep .2; done
"""


@dataclasses.dataclass
class Life:
    """One Sandbox, from its creation to its deletion. `id` is also the name of its Drive."""

    id: str
    uid: str
    # The Sandboxes whose counts it may start with.
    ancestors: set
    # Its source had counted by the time that it was copied.
    inherits: bool
    restores: int = 0


class Run:
    def __init__(self, user, client):
        self.user, self.client, self.chance = user, client, random.Random(SEED)
        self.lives, self.steps = {}, []
        # By the UID of a snapshot, that of the Sandbox that it named.
        self.named = {}
        # The UIDs of the copies whose source had files when they were made.
        self.owed = set()
        # The UIDs of the snapshots whose Sandbox had counted.
        self.with_count = set()

    def live(self, kind, names):
        """It also judges each copy that it sees, since most are deleted before the end."""
        found = [item for name in names if (item := self.user.find(f"{kind}/{name}"))]
        for item in found:
            uid, copy = item["metadata"]["uid"], item["metadata"]["annotations"].get("sandgate.dev/copy")
            assert not copy or json.loads(copy)["sandboxUid"] == self.named[uid], self.steps
            assert uid not in self.owed or reason(item) != "SourceDeleted", self.steps
        return [item for item in found if "deletionTimestamp" not in item["metadata"]]

    def step(self):
        (action,) = self.chance.choices(list(WEIGHTS), list(WEIGHTS.values()))
        boxes, snapshots = self.live("sandbox", SANDBOXES), self.live("sandboxsnapshot", SNAPSHOTS)
        # The same numbers are drawn whatever the cluster's state, so that a seed gives much the same run.
        pick, other, delay = self.chance.random(), self.chance.random(), self.chance.choice([0, 0, 0.3, 2])
        if action in ("pause", "resume"):
            boxes = [each for each in boxes if each["spec"]["paused"] == (action == "resume")]
        box, snapshot = choose(boxes, pick), choose(snapshots, other)
        if action == "create":
            self.create(other, None)
        elif action == "fork":
            self.create(other, snapshot if snapshot and pick < 0.4 else box)
        elif action == "drop" and snapshot:
            self.user.delete(f"sandboxsnapshot/{name_of(snapshot)}")
        elif action == "restore" and snapshot:
            self.restore(snapshot, boxes)
        elif action == "snapshot" and box:
            self.snapshot(other, box)
        elif action in ("pause", "resume") and box:
            self.user.merge(f"sandbox/{name_of(box)}", {"paused": action == "pause"})
        elif action == "delete" and box:
            self.user.delete(f"sandbox/{name_of(box)}")
        self.steps.append((action, box and name_of(box), snapshot and name_of(snapshot)))
        time.sleep(delay)

    def free(self, kind, names, share):
        return choose([name for name in names if not self.user.find(f"{kind}/{name}")], share)

    def create(self, share, source, name=None):
        if not (name := name or self.free("sandbox", SANDBOXES, share)):
            return
        id, fields, ancestors = f"life-{len(self.lives)}", {}, set()
        if source:
            uid = source["metadata"]["uid"]
            parent = self.lives[self.named.get(uid, uid)]
            fields["source"] = {"sandbox" if source["kind"] == "Sandbox" else "snapshot": name_of(source)}
            ancestors = {parent.id} | parent.ancestors
        inherits = bool(source) and self.has_counted(source)
        self.user.create(drive(id))
        code, made = self.user.create(sandbox(name, mount(id), env=[{"name": "ID", "value": id}], **fields))
        assert code == 201, made
        self.lives[made["metadata"]["uid"]] = Life(id, made["metadata"]["uid"], ancestors, inherits)
        self.note_source(made, source)

    def snapshot(self, share, box):
        if name := self.free("sandboxsnapshot", SNAPSHOTS, share):
            counted = self.has_counted(box)
            code, made = self.user.create(sandbox_snapshot(name, of=name_of(box)))
            assert code == 201, made
            self.with_count |= {made["metadata"]["uid"]} if counted else set()
            self.named[made["metadata"]["uid"]] = box["metadata"]["uid"]
            self.note_source(made, box)

    def has_counted(self, source):
        uid = source["metadata"]["uid"]
        if source["kind"] != "Sandbox":
            return uid in self.with_count
        if self.lives[uid].restores or not (reason(source) == "Ready" or "checkpoint" in source["status"]):
            return False
        files = self.client.drives.get(self.lives[uid].id)
        return bool(files.list()) and "wrote" in files.read_text("/log")

    def note_source(self, made, source):
        if source and (reason(source) == "Ready" or "checkpoint" in source["status"]):
            self.owed.add(made["metadata"]["uid"])

    def restore(self, snapshot, boxes):
        uid = self.named[snapshot["metadata"]["uid"]]
        for box in (each for each in boxes if each["metadata"]["uid"] == uid and reason(snapshot) == "Ready"):
            restore = {"snapshot": name_of(snapshot), "token": str(len(self.steps))}
            self.user.merge(f"sandbox/{name_of(box)}", {"restore": restore})
            self.lives[uid].restores += 1

    def unsettled(self):
        """Whatever is neither Ready nor a copy of something that went before it had files."""
        self.live("sandbox", SANDBOXES), self.live("sandboxsnapshot", SNAPSHOTS)
        return {
            f"{item['kind']}/{name_of(item)}": condition(item, "Ready")
            for kind in ("sandbox", "sandboxsnapshot")
            for item in self.user.find(f"{kind}/")["items"]
            if "deletionTimestamp" in item["metadata"] or reason(item) not in ("Ready", "SourceDeleted")
        }


def choose(items, share):
    return items[int(share * len(items))] if items else None


def name_of(item):
    return item["metadata"]["name"]


def reason(item):
    return condition(item, "Ready").get("reason")


def starts_that_kept_everything(life, log):
    """A pod finds the last count that its Drive has, or the next, unless it is a fork's first or restored."""
    last, kept, rollbacks = None, 0, 0
    for word, _, count in (line.partition(" ") for line in log.splitlines()):
        run, _, number = count.rpartition(":")
        if word == "found":
            assert not count or count.partition(":")[0] in {life.id, *life.ancestors}, (life, count)
            assert count or last is not None or not life.inherits or life.restores, (life, log)
            if last is not None:
                # A pod can be stopped between its first count and the Drive's.
                whole = (run, number) in (last, (last[0], str(int(last[1] or 0) + 1))) or (
                    number == "1" and run not in log.partition(f"found {count}")[0]
                )
                kept, rollbacks = kept + whole, rollbacks + (not whole)
        last = run, number
    assert rollbacks <= life.restores, (life, log)
    return kept


@pytest.fixture
def client(kube):
    with sandgate.Client(kubeconfig=support.KUBECONFIG, namespace=kube.namespace) as made:
        yield made


@pytest.mark.long
def test_every_copy_is_of_what_it_named_no_pause_loses_anything_and_nothing_is_stuck(
    kube, ada, alice, client
):
    workspace = {"name": "dev", "command": ["sh", "-c", COUNT]}
    ada.apply(template(workspaces=[workspace], pool={"minIdle": 1}, pod={"terminationGracePeriodSeconds": 1}))
    run = Run(alice, client)
    print(f"SEED={SEED} STEPS={STEPS}")

    for _ in SANDBOXES[:2]:
        run.create(0, None)
    alice.ready(*SANDBOXES[:2])
    alice.sh(SANDBOXES[0], "until grep -q wrote /workspace/log; do sleep .1; done")
    alice.pause(SANDBOXES[0])
    alice.resume(SANDBOXES[0])
    for _ in range(STEPS):
        run.step()
    for box in run.live("sandbox", SANDBOXES):
        alice.merge(f"sandbox/{name_of(box)}", {"paused": False})
    for box in run.live("sandbox", SANDBOXES):
        # Whatever copies a fork that has no source would wait for ever, as it should.
        if eventually(lambda box=box: reason(alice.find(f"sandbox/{name_of(box)}"))) == "SourceDeleted":
            alice.delete(f"sandbox/{name_of(box)}")

    eventually(lambda: not run.unsettled(), what=lambda: f"{run.unsettled()} after {run.steps}")
    for snapshot in (each for each in run.live("sandboxsnapshot", SNAPSHOTS) if reason(each) == "Ready"):
        run.create(0, snapshot, name=f"of-{name_of(snapshot)}")
        alice.ready(f"of-{name_of(snapshot)}")
    alice("delete", "sandboxes,sandboxsnapshots", "--all", f"--timeout={support.PATIENCE}s")
    kept = 0
    for life in run.lives.values():
        alice.until(
            f"drive/{life.id}", lambda item: reason(item) == "Ready" and "writer" not in item["status"]
        )
        files = client.drives.get(life.id)
        kept += starts_that_kept_everything(life, files.read_text("/log")) if files.list() else 0
    eventually(lambda: not kube.get("pods", "-l", "sandgate.dev/sandbox")["items"], what="the pods to go")
    heirs = sum(life.inherits for life in run.lives.values())
    print(f"Sandboxes: {len(run.lives)}, snapshots: {len(run.named)}, whole resumes: {kept}, heirs: {heirs}")
    assert min(len(run.owed), kept) > 0, "the run was too short to show anything"
