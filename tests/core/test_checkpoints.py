"""Decisions about pools and checkpoints."""

import itertools

import msgspec
import pytest

from sandgate import checkpoints, entry, pools
from sandgate.entry import Person, Sharing

PEOPLE = [
    Person(name, groups) for name in ("alice", "bob", "carol", "dan") for groups in ((), ("ops",), ("dev",))
]
SHARINGS = [
    Sharing(owner=owner, mode=mode, users=users, groups=groups)
    for owner in ("alice", "bob")
    for mode in ("Shared", "Collaborated", "Private")
    for users in ((), ("bob",), ("alice", "carol"))
    for groups in ((), ("ops",), ("ops", "dev"))
]


def test_one_door_is_within_another_exactly_when_it_admits_nobody_more():
    for narrow, wide in itertools.product(SHARINGS, repeat=2):
        assert narrow.within(wide) == all(wide.admits(each) for each in PEOPLE if narrow.admits(each))


def test_what_a_restricted_workspace_could_write_is_dropped_once_it_is_open():
    parts = {
        "vault": checkpoints.Part(restricted=True, set_up=False, paths=("/both",)),
        "dev": checkpoints.Part(restricted=False, set_up=True, paths=("/both", "/own")),
    }
    shared = entry.Sharing(owner="alice")
    taken = checkpoints.Checkpoint(
        id="a", taken=0, bytes=0, uploaded_bytes=0, workspaces=parts, paths=("/both", "/own"), sharing=shared
    )
    still, left = {"vault": True, "dev": False}, {"vault": False, "dev": False}

    assert checkpoints.without_opened(taken, still) == taken
    assert not checkpoints.is_outgrown(taken, shared, still)
    assert checkpoints.is_outgrown(taken, shared, left)
    kept = checkpoints.without_opened(taken, left)
    assert (list(kept.workspaces), kept.paths) == (["dev"], ("/own",))


def test_record_of_a_later_version_is_not_read():
    taken = checkpoints.Checkpoint(
        id="a", taken=0, bytes=0, uploaded_bytes=0, workspaces={}, paths=(), sharing=Sharing(owner="alice")
    )
    stored = msgspec.to_builtins(taken)

    assert (stored["version"], msgspec.convert(stored, checkpoints.Checkpoint)) == (1, taken)
    with pytest.raises(msgspec.ValidationError, match="version"):
        msgspec.convert(stored | {"version": 3}, checkpoints.Checkpoint)


def idle(name, node, ready=True):
    return pools.Idle(name, node, created=name, ready=ready)


def test_claim_goes_to_its_data_and_otherwise_keeps_the_spread():
    pool = [idle("a", "one"), idle("b", "two"), idle("c", "two"), idle("d", "three", ready=False)]

    assert [pod.name for pod in pools.best_first(pool, near=["one", "three"])] == ["a", "b", "c"]
    assert [pod.name for pod in pools.best_first(pool, near=[])] == ["b", "c", "a"]
    assert [pod.name for pod in pools.surplus(pool, wanted=2)] == ["d", "c"]


@pytest.mark.parametrize(
    ("spec", "ready", "tolerations", "expected"),
    [
        ({}, "True", [], True),
        ({}, "Unknown", [], False),
        ({"unschedulable": True}, "True", [{"operator": "Exists"}], False),
        ({"taints": [{"key": "a", "effect": "PreferNoSchedule"}]}, "True", [], True),
        (
            {"taints": [{"key": "a", "effect": "NoSchedule"}]},
            "True",
            [{"key": "b", "operator": "Exists"}],
            False,
        ),
        ({"taints": [{"key": "a", "value": "1", "effect": "NoSchedule"}]}, "True", [{"key": "a"}], False),
        (
            {"taints": [{"key": "a", "value": "1", "effect": "NoExecute"}]},
            "True",
            [{"key": "a", "value": "1"}],
            True,
        ),
    ],
)
def test_claim_goes_only_where_a_new_pod_could(spec, ready, tolerations, expected):
    node = {"spec": spec, "status": {"conditions": [{"type": "Ready", "status": ready}]}}

    assert pools.is_open(node, tolerations) == expected
