import random

import pytest
from cluster import support

from sandgate import claims, conditions, failover, permissions, stamps, writers
from sandgate.models.drive import Drive
from sandgate.models.template import TemplateSpec, VolumeMount
from sandgate.permissions import Grant, Permission, Record
from sandgate.reasons import Blocked, Reason

TEAM = (Permission({"team": "a"}),)
OTHER = (Permission({"team": "b"}),)


def test_first_rule_whose_labels_all_match_decides():
    rules = [
        Permission({"team": "a", "tier": "1"}),
        Permission({"team": "a"}, "read", "/pub"),
        Permission({"x": ""}),
    ]

    assert permissions.grant(rules, {"team": "a", "tier": "1", "more": "z"}) == Grant(True, "/")
    assert permissions.grant(rules, {"team": "a", "tier": "2", "x": ""}) == Grant(False, "/pub")
    assert permissions.grant(rules, {"tier": "1"}) is None
    assert permissions.grant([], {}) == Grant(True, "/")
    assert permissions.grant([Permission({})], {"team": "a"}) is None


@pytest.mark.parametrize(
    ("access_mode", "mode", "read_only", "outcome"),
    [
        ("RWO", "", False, "writer"),
        ("RWO", "read", False, "reader"),
        ("RWO", "read-write", True, "reader"),
        ("ROX", "", True, "reader"),
        ("ROX", "read", False, Reason.INVALID_CLAIM),
        ("RWX", "", False, Reason.INVALID_CLAIM),
        ("RWX", "", True, Reason.INVALID_CLAIM),
    ],
)
def test_access_modes(access_mode, mode, read_only, outcome):
    rule = {"labels": {"a": "b"}, "mode": mode}
    drive = Drive.model_validate(support.drive(accessMode=access_mode, permissions=[rule]))
    declared = VolumeMount(name="m", mountPath="/m", readOnly=read_only)

    try:
        found = "writer" if claims.hold("d", drive, declared, {"a": "b"}).grant.writable else "reader"
    except Blocked as blocked:
        found = blocked.reason

    assert found == outcome


@pytest.mark.parametrize(
    ("stored", "owner", "stated", "expected"),
    [
        (None, "bob", OTHER, ("bob", OTHER)),
        (Record(), "bob", (), ("bob", ())),
        (Record(uid="new", owner="alice", permissions=TEAM), "alice", (), ("alice", ())),
        (Record(uid="old", owner="alice", permissions=TEAM), "bob", OTHER, ("alice", TEAM)),
        (Record(uid="old", owner="alice", permissions=TEAM), "alice", (), ("alice", TEAM)),
        (Record(uid="old", owner="alice", permissions=TEAM), "alice", OTHER, ("alice", OTHER)),
        (Record(uid="old", owner="alice"), "bob", OTHER, ("alice", OTHER)),
    ],
)
def test_adoption_sheds_nothing(stored, owner, stated, expected):
    record = permissions.adopt(stored, Record(uid="new", owner=owner, permissions=stated))

    assert (record.owner, record.permissions) == expected
    assert permissions.adopt(stored, record) == record


@pytest.mark.parametrize("seed", range(60))
def test_every_waiter_is_served_and_no_drive_has_two_writers(seed):
    """Drives are reconciled in any order while Sandboxes arrive, start and leave."""
    chance, names = random.Random(seed), "abc"
    coming = [
        writers.Contender(
            f"u{n}", f"s{n}", f"{chance.random():.6f}", frozenset(chance.sample(names, chance.randint(1, 3)))
        )
        for n in range(7)
    ]
    present, holders, served = {}, {}, 0
    for _ in range(3000):
        if coming and chance.random() < 0.2:
            arrival = coming.pop()
            present[arrival.uid] = arrival
        drive = chance.choice(names)
        chosen = writers.next_writer(
            drive,
            contenders=lambda name: [each for each in present.values() if name in each.wants],
            holder=holders.get,
        )
        holders[drive] = chosen and chosen.uid
        for each in list(present.values()):
            has_all = all(holders.get(name) == each.uid for name in each.wants)
            assert has_all or not each.has_pod
            if has_all and chance.random() < 0.2:
                present[each.uid] = writers.Contender(
                    each.uid, each.name, each.since, each.wants, has_pod=True
                )
                if each.has_pod:
                    del present[each.uid]
                    served += 1
    assert served == 7


def test_older_waiter_for_two_drives_is_not_overtaken():
    line = [
        writers.Contender("busy", "busy", "0", frozenset("a"), has_pod=True),
        writers.Contender("both", "both", "1", frozenset("ab")),
        writers.Contender("late", "late", "2", frozenset("b")),
    ]

    def contenders(name):
        return [each for each in line if name in each.wants]

    assert writers.next_writer("b", contenders=contenders, holder={"a": "busy"}.get) is None
    del line[0]
    assert writers.next_writer("b", contenders=contenders, holder={}.get).name == "both"


def test_only_the_rules_of_a_template_are_live_and_a_removed_path_keeps_them():
    def spec(image, **acls):
        mounts = [{"name": name, "mountPath": f"/{name}"} | more for name, more in acls.items()]
        return TemplateSpec.model_validate(
            {"workspaces": [{"name": "w", "image": image}], "volumeMounts": mounts}
        )

    closed = {"acls": []}
    kept = spec("old", a={}, b=closed, c=closed)
    live = spec("new", a=closed | {"readOnly": True}, b={}, d={})

    merged = stamps.TemplateCopy.of(claims.with_live_rules(kept, live)).spec()

    assert merged == spec("old", a=closed, b={}, c=closed)


@pytest.mark.parametrize(
    ("text", "word"), [('{"version": 2}', "upgrade"), ("{", "damaged"), ("{}", "damaged")]
)
def test_stamp_that_cannot_be_read_blocks(text, word):
    with pytest.raises(Blocked, match=word):
        stamps.read({stamps.ORIGIN: text}, stamps.ORIGIN, stamps.Origin)


def test_conditions_read_as_kstatus_expects_and_keep_their_time():
    def merged(old, blocked, now):
        return conditions.merge(old, conditions.summary(blocked), generation=1, now=now)

    waiting = merged([], Blocked(Reason.DRIVE_IN_USE, "held"), "t1")
    stalled = merged(waiting, Blocked(Reason.SETUP_FAILED, "exit 1"), "t2")
    ready = merged(stalled, None, "t3")

    assert [
        [each.type for each in state if each.status == "True"] for state in (waiting, stalled, ready)
    ] == [
        ["Reconciling"],
        ["Stalled"],
        ["Ready"],
    ]
    assert [state[0].last_transition_time for state in (waiting, stalled, ready)] == ["t1", "t1", "t3"]


def test_fork_inherits_what_it_does_not_state():
    source = Record(uid="old", owner="alice", permissions=TEAM)

    def fork(owner=None, rules=None):
        stated = Record(uid="new", owner=owner, permissions=rules or ())
        record = permissions.inherit(source, stated, states_permissions=rules is not None)
        return record.uid, record.owner, record.permissions

    assert fork() == ("new", "alice", TEAM)
    assert fork("ada") == ("new", "ada", TEAM)
    assert fork(rules=()) == ("new", "alice", ())


def test_node_is_lost_after_its_time_or_when_marked():
    def left(ready, *taints):
        condition = {"type": "Ready", "status": ready, "lastTransitionTime": "1970-01-01T00:01:40Z"}
        node = {"spec": {"taints": [{"key": key} for key in taints]}, "status": {"conditions": [condition]}}
        return failover.seconds_left(node, patience=300, now=160)

    assert left("True") is None
    assert left("Unknown", "node.kubernetes.io/unreachable") == left("False") == 240
    assert left("True", failover.OUT_OF_SERVICE) == 0
    assert failover.seconds_left(None, patience=300, now=0) == 0
