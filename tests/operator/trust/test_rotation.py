"""Each stage of a rotation, with real handshakes between parties that are a stage apart."""

import contextlib
import dataclasses
import datetime
import itertools
import ssl

import pytest
from joserfc import errors, jwk, jwt

from sandgate import names
from sandgate_agent.node.api.credentials import Credentials
from sandgate_operator.trust import contexts, keys, rotation
from sandgate_operator.trust.keys import Stage
from sandgate_operator.trust.tokens import Signer

DAY, LIFETIME = 24 * 3600, 900
# OpenSSL reads the real clock.
NOW = datetime.datetime.now(datetime.UTC)
READY = {"published_for": rotation.MIN_STAGE_SECONDS, "agents_have_keys": True}


def step(before, seconds=0, **facts):
    """By way of the Secret, as another replica would take it."""
    usual = rotation.Facts(
        now=NOW + datetime.timedelta(seconds=seconds), service="operator.svc", token_lifetime=LIFETIME
    )
    return keys.decode(rotation.advance(before, dataclasses.replace(usual, **facts)).encode())


@pytest.fixture(scope="module")
def stages():
    made = [step(keys.decode({}))]
    for seconds in (0, 1, 2, 2 * LIFETIME):
        made.append(step(made[-1], seconds, request="1", **READY))
    return made


class Agent:
    """With a volume that is updated as the kubelet does it."""

    def __init__(self, volume, first):
        self._volume, self._updates = volume, itertools.count()
        self.receive(first.for_agents())
        self.credentials = Credentials(volume)

    def receive(self, files):
        directory = self._volume / f"..{next(self._updates)}"
        directory.mkdir()
        for name, content in files.items():
            (directory / name).write_bytes(content)
            (self._volume / name).unlink(missing_ok=True)
            (self._volume / name).symlink_to(directory / name)

    def follow(self, later):
        self.receive(later.for_agents())
        self.credentials.reload()

    def talks_to(self, client):
        up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
        ends = (
            client.wrap_bio(down, up, server_hostname=names.AGENT_TLS_NAME),
            self.credentials.context.wrap_bio(up, down, server_side=True),
        )
        try:
            for end in ends * 3:
                with contextlib.suppress(ssl.SSLWantReadError):
                    end.do_handshake()
        except ssl.SSLCertVerificationError:
            return False
        return all(end.getpeercert() for end in ends)


def signer(of):
    return Signer(of.current["token.key"], seal_key=of.seal)


def verifies(signing, verifying):
    with contextlib.suppress(errors.JoseError, ValueError):
        return bool(jwt.decode(signer(signing).sign({"a": 1}), jwk.KeySet.import_key_set(verifying.jwks())))
    return False


def test_request_replaces_every_key_once_but_keeps_the_seal(stages):
    first, *_, last = stages

    assert [each.stage for each in stages] == ["Done", "Announced", "Switched", "Draining", "Done"]
    assert not set(first.current.values()) & set(last.encode().values())
    assert signer(first).seal("pod") == signer(last).seal("pod")
    for request in ("1", ""):
        assert step(last, DAY, request=request, **READY) == last


def test_parties_that_are_a_stage_apart_trust_each_other(stages, tmp_path):
    agent = Agent(tmp_path, stages[0])

    for pair in itertools.pairwise(stages):
        for operators, agents in itertools.product(pair, repeat=2):
            agent.follow(agents)
            assert agent.talks_to(contexts.towards_agents(operators)), (operators.stage, agents.stage)
            assert verifies(operators, agents), (operators.stage, agents.stage)


def test_old_keys_are_refused_in_the_end_by_parties_that_never_restarted(stages, tmp_path):
    first, announced, _, draining, done = stages
    agent = Agent(tmp_path, first)
    assert not agent.talks_to(contexts.towards_agents(draining))

    for each in stages[:4]:
        agent.follow(each)

    # This client trusts both authorities, so the refusal is the agent's.
    assert not agent.talks_to(contexts.towards_agents(announced))
    assert verifies(first, draining)
    assert not verifies(first, done)


@pytest.mark.parametrize("index", [1, 2])
def test_rollout_check_reaches_an_agent_only_once_it_has_this_stage(stages, tmp_path, index):
    agent, checking = Agent(tmp_path, stages[index - 1]), contexts.for_rollout_check(stages[index])
    assert not agent.talks_to(checking)

    agent.follow(stages[index])

    assert agent.talks_to(checking)


def test_agent_keeps_its_keys_when_the_new_ones_are_damaged(stages, tmp_path):
    agent = Agent(tmp_path, stages[0])

    agent.receive(stages[3].for_agents() | {"ca.crt": b"damaged"})
    agent.credentials.reload()

    assert agent.talks_to(contexts.towards_agents(stages[0]))


@pytest.mark.parametrize("index", [1, 2])
def test_stage_waits_for_replicas_and_for_agents_but_not_for_ever(stages, index):
    def advances(**facts):
        return step(stages[index], DAY, request="1", **facts).stage != stages[index].stage

    assert not advances(published_for=rotation.MIN_STAGE_SECONDS - 1, agents_have_keys=True)
    assert not advances(published_for=rotation.MAX_AGENT_WAIT_SECONDS - 1)
    assert advances(published_for=rotation.MAX_AGENT_WAIT_SECONDS)


def test_aging_keys_are_rotated_with_a_days_notice(stages):
    assert step(stages[0], 270 * DAY, **READY) == stages[0]

    announced = step(stages[0], 280 * DAY)

    assert step(announced, 281 * DAY - 1, **READY).current == stages[0].current
    assert step(announced, 281 * DAY, **READY).current == announced.upcoming


def test_request_during_a_rotation_gets_keys_that_were_made_after_it(stages):
    aged, switched = step(stages[0], 280 * DAY), stages[2]

    hurried = step(aged, 280 * DAY, request="2", **READY)
    assert hurried.upcoming not in ({}, aged.upcoming)
    assert step(hurried, 280 * DAY, request="2", **READY).current == hurried.upcoming

    assert step(switched, 2, request="2") == switched
    for _ in range(3):
        switched = step(switched, 3, request="2", **READY)
    assert (switched.stage, switched.state.request) == (Stage.SWITCHED, "2")
    assert verifies(stages[0], switched)
    assert verifies(stages[2], switched)


def test_old_key_outlasts_its_tokens_though_their_lifetime_was_lowered(stages):
    switched = step(stages[1], token_lifetime=10, **READY)

    assert verifies(stages[0], step(switched, LIFETIME, token_lifetime=10))


@pytest.mark.parametrize("state", [b'{"version": 2}', b"damaged"])
def test_rotation_state_that_is_not_understood_is_refused(stages, state):
    with pytest.raises(ValueError, match=r"record\.json"):
        keys.decode(stages[0].encode() | {"record.json": state})


def test_rotation_state_is_stored_as_the_first_release_wrote_it():
    written = (
        b'{"version":1,"request":"r","since":1,"notice":2,"token_lifetime":3,'
        b'"retired":[{"jwk":{"kid":"k"},"until":4}]}'
    )

    decoded = keys.decode({"record.json": written})

    assert decoded.state.retired == (keys.RetiredKey({"kid": "k"}, until=4),)
    assert decoded.encode() == {"record.json": written}
