"""An upgrade never takes a node's agent and its keeper together."""

import pytest

from sandgate_operator.agents import daemonsets


def pod(revision, **meta):
    annotations = {"sandgate.dev/revision": revision}
    return {"metadata": {"annotations": annotations, **meta}, "spec": {"nodeName": "n"}}


@pytest.mark.parametrize(
    ("keeper", "agents", "answering", "replaced"),
    [
        (pod("old"), [pod("new")], ["n"], True),
        (pod("new"), [pod("new")], ["n"], False),
        (pod("old"), [pod("old")], ["n"], False),
        (pod("old"), [pod("new")], ["other"], False),
        (pod("old"), [pod("new", deletionTimestamp="now")], ["n"], False),
        (pod("old"), [], ["n"], False),
        (pod("old", deletionTimestamp="now"), [pod("new")], ["n"], False),
    ],
)
def test_keeper_is_replaced_only_beside_an_agent_that_stays(keeper, agents, answering, replaced):
    wanted = {"spec": {"template": pod("new")}}

    found = daemonsets.keepers_to_replace(
        [keeper], agents, keepers=wanted, agents=wanted, answering=answering
    )

    assert found == [keeper] * replaced
