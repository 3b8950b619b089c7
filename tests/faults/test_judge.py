"""The fault suite's judge catches what it is there to catch."""

import pytest
from cluster.bucket.faults.judge import Event, Fault, Outcome, Survey, table, verdict


def event(kind, pod="a", at=5, task="ledger", **more):
    return Event(pod, kind, began=at, at=at, drive="d", task=task, **more)


def acks(writers):
    return [event("done", pod, at=number, number=number) for number, pod in enumerate(writers, 1)]


def fault(kind, hit="a", **more):
    return Fault(kind, began=4, ended=6, hit=frozenset(hit), **more)


def complaints(events, held, *faults, durability="Node", rescued=(), damage=()):
    """`held` and each of `rescued` spell out who wrote a ledger's records."""
    final = Survey({"ledger": list(held)}, list(damage))
    outcome = Outcome(durability, final, [Survey({"ledger": list(each)}) for each in rescued])
    local = {"a", "b"} if durability == "Node" else set()
    return "\n".join(verdict(events, faults, {"d": outcome}, local=local))


def test_records_that_were_kept_but_never_acknowledged_are_fine():
    assert complaints(acks("aab"), "aabb", fault("reboot")) == ""


@pytest.mark.parametrize("held", ["aa", "aab"])
def test_lost_record(held):
    assert "lost 1 acknowledged ledger records of a, from number 3" in complaints(acks("aaa"), held)


def test_rescued_record_counts_only_after_a_failover_with_node_durability():
    history = acks("aaa"), "ab"

    assert complaints(*history, fault("failover"), rescued=["aaa"]) == ""
    assert "lost 1" in complaints(*history, fault("failover"), rescued=["aa"])
    assert "lost 2" in complaints(*history, fault("failover"), rescued=["aaa"], durability="Store")
    assert "lost 2" in complaints(*history, fault("failover", hit="c"), rescued=["aaa"])
    assert "lost 2" in complaints(*history, fault("reboot"), rescued=["aaa"])


@pytest.mark.parametrize(
    ("kind", "said"), [("breach", "a denied access succeeded"), ("wrong", "wrong answer")]
)
def test_no_fault_excuses(kind, said):
    assert said in complaints([*acks("a"), event(kind)], "a", fault("failover"))


def test_writer_that_publishes_after_its_successor():
    assert "a published ledger records after its successor" in complaints(acks("a"), "aba", fault("failover"))


def test_published_record_that_is_replaced():
    events = [*acks("aa"), event("done", "reader", task="follow", number=2, seen=["a", "a"])]

    assert complaints(events, "aa") == ""
    assert "saw record 2 of a" in complaints(events, "ab", fault("failover"), rescued=["aa"])


def test_writers_may_overlap_only_while_one_is_cut_off():
    events = [*acks("ab"), event("done", "a", at=3, number=2)]

    assert "a still acknowledged after b had begun" in complaints(events, "ab", rescued=["aa"])
    assert complaints(events, "ab", fault("failover"), rescued=["aa"]) == ""


@pytest.mark.parametrize(
    ("kind", "failure", "durability", "excused"),
    [
        ("worker", {"error": "ENOTCONN"}, "Node", False),
        ("agent", {"error": "EIO", "task": "git"}, "Store", False),
        ("handover", {"error": "EIO"}, "Node", False),
        ("store-absent", {"error": "EIO"}, "Store", True),
        ("store-absent", {"error": "EIO"}, "Node", False),
        ("disk", {"error": "ENOSPC"}, "Node", True),
        ("disk", {"error": "EIO"}, "Node", False),
        ("disk", {"error": "ENOSPC", "pod": "b"}, "Node", False),
        ("disk", {"error": "ENOSPC", "at": 7}, "Node", False),
        ("reboot", {"error": "EIO"}, "Node", True),
        ("reboot", {"error": "EIO", "at": 3}, "Node", False),
    ],
)
def test_failed_call(kind, failure, durability, excused):
    found = complaints([*acks("a"), event("failed", **failure)], "a", fault(kind), durability=durability)

    assert ("a call failed" not in found) == excused


def test_restarts():
    assert "a was replaced" in complaints(acks("a"), "a", fault("agent", before={"a": 0}, after={"b": 0}))
    assert "container restarted" in complaints(acks("a"), "a", fault("api", before={"a": 0}, after={"a": 1}))
    assert "started 2 times" in complaints([*acks("a"), event("started"), event("started")], "a")
    assert complaints(acks("a"), "a", fault("reboot", before={"a": 0}, after={"b": 0})) == ""


def test_damage_and_a_workload_that_never_ran():
    assert complaints(acks("a"), "a", damage=["git: bad object"]) == "drive/d: git: bad object"
    assert complaints([], "") == "drive/d: nothing was acknowledged"


def test_table_has_the_longest_wait_during_each_kind():
    events = [event("done", waited=0.5), event("failed", waited=0.25), event("done", at=9, waited=3)]

    row = table(events, [fault("worker")]).splitlines()[1]

    assert " ".join(row.split()) == "worker 1 1 0.50 s 1 s"
