"""A policy's limits, and what is recorded and summarized of people's requests."""

import random

import pytest

from sandgate import caps, checkpoints, management_records, upgrades
from sandgate.audit_summary import Summary
from sandgate.models.policy import Limits
from sandgate.models.template import TemplateSpec


def item(kind, name, generation=1, **spec):
    meta = {"namespace": "team", "name": name, "uid": f"uid-{name}", "generation": generation}
    return {"kind": kind, "metadata": meta, "spec": spec}


@pytest.mark.parametrize("seed", range(40))
def test_no_order_of_admitting_storing_and_failing_passes_a_limit(seed):
    """Requests are admitted at one moment, and stored or dropped at a later one."""
    chance, stored, reserved, admitted, refusals = random.Random(seed), {}, [], [], 0
    limits = Limits.model_validate({"sandboxesPerOwner": 4, "runningPerOwner": 2, "storage": 10})
    for step in range(300):
        if admitted and chance.random() < 0.4:
            new, old = admitted.pop(chance.randrange(len(admitted)))
            if stored.get(name := new["metadata"]["name"], {}) is old or not (old or name in stored):
                stored[name] = new
        elif stored and chance.random() < 0.1:
            gone = stored.pop(chance.choice(sorted(stored)))
            reserved = caps.pending(reserved, gone["kind"], [gone], now=0)
        else:
            old = stored[chance.choice(sorted(stored))] if stored and chance.random() < 0.6 else {}
            kind = old.get("kind") or chance.choice(("Sandbox", "Drive"))
            spec = (
                {"owner": "a", "paused": chance.random() < 0.5}
                if kind == "Sandbox"
                else {"quota": chance.randrange(1, 6)}
            )
            meta = old.get("metadata", {"name": f"n{step}", "generation": 0})
            new = item(kind, meta["name"], meta["generation"] + 1, **spec)
            if caps.is_capped(limits, new, old):
                listed = [each for each in stored.values() if each["kind"] == kind]
                reserved = caps.pending(reserved, kind, listed, now=0)
                if caps.refusal(limits, new, old, listed, reserved):
                    refusals += 1
                    continue
                reserved.append(caps.reservation(new, now=0))
            admitted.append((new, old))
        _, sandboxes, running, storage = zip(caps.Use(), *map(caps.use_of, stored.values()), strict=True)
        assert (sum(sandboxes) <= 4, sum(running) <= 2, sum(storage) <= 10) == (True, True, True)
    assert refusals


def test_a_share_that_was_never_stored_is_free_again_after_a_while():
    reserved = [caps.reservation(item("Sandbox", "lost", owner="a"), now=100)]

    assert [len(caps.pending(reserved, "Sandbox", [], now=now)) for now in (160, 166)] == [1, 0]


def test_lowering_a_full_drives_quota_makes_no_room():
    full = item("Drive", "full", quota=1) | {"status": {"usedBytes": 9}}

    assert "Drives take 9," in caps.refusal(Limits(storage=10), item("Drive", "d", quota=2), {}, [full], [])


def test_a_record_names_a_changed_variable_and_a_file_but_has_neither_value():
    def template(value):
        files = [{"path": "/etc/key", "content": value}]
        workspace = {"name": "dev", "env": [{"name": "A", "value": value}], "system": {"files": files}}
        return item("SandboxTemplate", "t", workspaces=[workspace])

    (entry,) = management_records.of_request(template("new-key"), template("old-key"), user="ada")

    assert entry.details["fields"] == {"workspaces": [{"name": "dev", "env": ["A"], "system": ["/etc/key"]}]}
    assert "-key" not in repr(entry)


def test_a_summary_joins_a_command_to_its_end_and_adds_up_counts():
    summary = Summary()
    for operation, more in (
        ("run", {"commandId": "1"}),
        ("rename", {"path": "/a", "target": "/b"}),
        ("lookup", {"path": "/.env", "verdict": "denied", "rule": "/.env", "count": 3}),
        ("request", {"host": "h", "count": 2}),
        ("write", {"summary": True, "count": 7}),
        ("exit", {"commandId": "1", "ending": "Exited", "exitCode": 4}),
    ):
        summary.add({"time": "t", "operation": operation, "verdict": "allowed", "count": 1} | more)

    found = summary.document()

    assert [each["exitCode"] for each in found["commands"]] == [4]
    assert found["filesChanged"] == {"/a": ["rename"], "/b": ["rename"]}
    assert found["denials"] == [{"path": "/.env", "why": "/.env", "count": 3}]
    assert (found["hosts"], found["undetailed"]) == ({"h": {"connections": 0, "requests": 2}}, 7)


def test_an_upgrade_names_all_that_it_leaves_behind():
    def spec(workspaces, paths):
        mounts = [{"name": each[1:], "mountPath": each} for each in paths]
        return TemplateSpec.model_validate(
            {"workspaces": [{"name": each} for each in workspaces], "volumeMounts": mounts}
        )

    kept, live = spec(["dev", "db"], ["/a", "/b"]), spec(["dev"], ["/a"])
    parts = {name: checkpoints.Part(restricted=False, set_up=True, image="old") for name in ("dev", "db")}
    last = checkpoints.Checkpoint(
        id="1", taken=0, bytes=0, uploaded_bytes=0, workspaces=parts, paths=("/a", "/b"), sharing=None
    )

    carried = upgrades.carried(last, live)

    assert list(upgrades.losses(kept, live))[2:] == ["workspace db, with its home directory", "all of /b"]
    assert carried.workspaces == {"dev": checkpoints.Part(restricted=False, set_up=False, home_only=True)}
    assert (carried.paths, carried.version) == (("/a",), 2)
