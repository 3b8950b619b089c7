import asyncio

import pytest

from sandgate import assignment
from sandgate.entry import Attempt, Person, Sharing
from sandgate_agent.node.pods.entry_gate import EntryGate

BOB = Person("bob", ("ops",))
SHARED, PRIVATE = Sharing(owner="alice"), Sharing(owner="alice", mode="Private")


def terms(sharing, *, restricted=False):
    claim = assignment.Claim(sandbox="s", sandbox_uid="u", audit="Writes", sharing=sharing)
    workspaces = (assignment.Workspace(name="dev", restricted=restricted),)
    return assignment.Terms(namespace="n", pod_uid="p", mounts=(), workspaces=workspaces, claim=claim)


@pytest.mark.parametrize("before", [terms(PRIVATE), terms(SHARED, restricted=True)])
def test_gate_opens_only_when_the_wider_terms_are_in_force(before):
    async def scenario():
        gate = EntryGate()
        gate.expect(before)
        gate.open(before)
        gate.expect(terms(SHARED))
        attempt = Attempt(person=BOB, admin=False, operation="exec", workspace="dev")
        entering = asyncio.create_task(gate.admit(attempt))
        for _ in range(10):
            await asyncio.sleep(0)
        assert not entering.done()

        gate.open(terms(SHARED))
        assert await entering is None
        gate.expect(terms(PRIVATE))
        assert gate.outsiders == {BOB}

    asyncio.run(scenario())
