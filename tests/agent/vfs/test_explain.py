"""`explain` agrees with a real mount, on generated rules and paths."""

import collections
import json
import random
import sys

import pytest
from agent.support import mounts
from rules import generated

from sandgate import explaining
from sandgate.permissions import Grant
from sandgate.rules.types import Layer

pytestmark = pytest.mark.mount

ROUNDS = 25


def explain(layers, path, grant):
    mount = explaining.Mount(
        path="/workspace", workspaces=("dev",), layers=layers, drive="project", grant=grant
    )
    seen = explaining.View(mounts=(mount,), read_only_roots={"dev": False})
    return explaining.explain(seen, path, workspace="dev")


@pytest.mark.parametrize("grant", [Grant(True), Grant(True, "/part"), Grant(False, "/part")], ids=str)
@pytest.mark.parametrize("seed", mounts.seeds(2))
def test_explain_agrees_with_the_mount(start_worker, worker, ws, seed, grant):
    rng = random.Random(f"{seed}{grant}")
    tree = list(generated.tree(rng))
    top = ws / grant.path.lstrip("/")
    top.mkdir(exist_ok=True)
    for path, kind in tree:
        if kind == "directory":
            (top / path[1:]).mkdir()
        elif kind == "file":
            (top / path[1:]).write_text(f"{grant.path.rstrip('/')}{path}")
    worker.release()
    pod = start_worker("granted")
    root = pod.configure(drive=pod.drive(writable=grant.writable, scope=grant.path))
    tree.append(("", "directory"))
    verdicts = collections.Counter()

    for _ in range(ROUNDS):
        authors = [name for name in explaining.AUTHORS if rng.random() < 0.8]
        layers = tuple(Layer(name, generated.rules(rng, "/workspace")) for name in authors)
        pod.configure(layers=layers)
        found_at = {}
        earlier = len(pod.records())
        asked = json.dumps([(f"{root}{path}", kind) for path, kind in tree])
        found = json.loads(mounts.run(sys.executable, "-Sc", generated.PROBE, input=asked).stdout)

        for (path, kind), attempts in zip(tree, found, strict=True):
            said = explain(layers, f"/workspace{path}", grant)
            verdicts[said.verdict] += 1
            found_at[path] = said.verdict
            # A denied root is not looked up, so a change to it meets the reader's EROFS first.
            if path or grant.writable or said.verdict not in ("deny", "hidden"):
                assert attempts in generated.promised(found_at, path, kind, reader=not grant.writable), (
                    path,
                    layers,
                )
            if kind == "file" and said.verdict in ("rw", "ro"):
                assert (root / path[1:]).read_text() == said.drive_path
        for record in pod.records()[earlier:]:
            # Repeats are written late, and may be of the round before.
            if record.get("path") and record["count"] == 1 and record["layer"] != "drive":
                decider = explain(layers, record["path"], grant).decided_by
                named = (decider.layer, decider.rule) if decider else (None, None)
                assert (record["layer"], record["rule"]) == named, (record, layers)

    assert verdicts.keys() >= {"ro", "pass", "deny", "hidden", "rw" if grant.writable else "ro"}
