import pytest

from sandgate_agent.node.pods.command_exits import Exits


@pytest.mark.parametrize(
    ("history", "count", "crashing"),
    [
        ({1: 3, 2: 3, 4: 3}, 3, True),
        ({1: 3, 2: 3}, 2, False),
        ({1: 3, 2: 0, 4: 3, 8: 3}, 4, False),
        ({1: 3, 60: 3, 120: 3}, 3, False),
        ({1: 3, 1.1: 3, 1.2: 3}, 1, False),
    ],
)
def test_a_command_crashes_while_it_keeps_failing_quickly(history, count, crashing):
    exits = Exits()
    for now, code in history.items():
        exits = exits.after(code, now=now)

    assert (exits.count, exits.is_crashing(now=now)) == (count, crashing)
    assert not exits.is_crashing(now=now + 20)
