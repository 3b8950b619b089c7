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


def test_a_rollout_passes_over_agents_that_were_down_before_it_and_no_others():
    def agent(ready, since):
        return {"status": {"conditions": [{"type": "Ready", "status": ready, "lastTransitionTime": since}]}}

    def rolled(found, *agents):
        return daemonsets.passing_over_broken({"spec": {"template": pod("new")}}, found, agents, now=3600)

    def most(daemonset):
        return daemonset["spec"]["updateStrategy"]["rollingUpdate"]["maxUnavailable"]

    old, broken = {"spec": {"template": pod("old")}}, agent("False", "1970-01-01T00:00:00Z")
    others = agent("True", "1970-01-01T00:00:00Z"), agent("False", "1970-01-01T00:59:30Z")

    assert (most(rolled(old, *others)), most(rolled(old, broken, *others))) == (1, 2)
    assert most(rolled(rolled(old, *others), broken, broken)) == 1
