import collections

import pytest
from cluster.bucket.faults.faults import Injection
from cluster.bucket.faults.schedule import DECK, Schedule


def drawn(**variables):
    schedule = Schedule.from_environment({f"SANDGATE_SOAK_{name}": each for name, each in variables.items()})
    return [(kind, dice.random()) for kind, dice in schedule]


def test_short_run_is_always_the_same_and_has_each_fault_once():
    faults = {name.replace("_", "-") for name in vars(Injection) if name[0] != "_"} - {"run"}

    assert drawn() == drawn(FAULTS="", SEED="")
    assert sorted(kind for kind, _ in drawn()) == sorted(faults)


def test_soak_follows_its_seed_and_has_every_kind_several_times():
    run = drawn(FAULTS="200", SEED="7")

    assert run == drawn(FAULTS="200", SEED="7") != drawn(FAULTS="200", SEED="8")
    counts = collections.Counter(kind for kind, _ in run)
    assert counts.total() == 200
    assert min(counts[kind] for kind in DECK) >= 3


def test_kinds_and_minutes_limit_a_run():
    assert {kind for kind, _ in drawn(FAULTS="9", KINDS="api,reboot")} == {"api", "reboot"}
    assert drawn(MINUTES="0") == []
    with pytest.raises(ValueError, match="there is no fault wroker"):
        drawn(KINDS="wroker")
