import os
import time

import pytest

from sandgate_agent.fuse.transport import busy_poll


@pytest.mark.parametrize(
    ("running", "cpus", "spare"), [(1, 2, True), (2, 2, True), (3, 2, False), (1, 1, False), (65, 64, False)]
)
def test_worker_spins_only_while_a_cpu_is_spare(running, cpus, spare):
    assert busy_poll.has_spare_cpu(b"0.50 0.40 0.30 %d/900 4321\n" % running, cpus) is spare


@pytest.mark.parametrize("spare", [True, False])
def test_wait_ends_by_itself_and_yields_only_in_a_spin(monkeypatch, spare):
    yields, ticks = [], iter(range(10**6))
    monkeypatch.setattr(busy_poll, "has_spare_cpu", lambda load, cpus: spare)
    monkeypatch.setattr(os, "sched_yield", lambda: yields.append(None))
    monkeypatch.setattr(time, "monotonic", lambda: next(ticks) * busy_poll.SPIN_SECONDS / 4)
    ours, theirs = os.pipe()
    with open(ours, "rb"), open(theirs, "wb", buffering=0) as caller:
        poll = busy_poll.BusyPoll(ours)
        assert not poll.wait()
        assert bool(yields) is spare
        caller.write(b"request")
        assert poll.wait()
