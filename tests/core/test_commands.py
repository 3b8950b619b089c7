import json

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sandgate import command_query, commands, entry
from sandgate.files import Failure

NAMES = st.sampled_from(["alice", "bob", "carol"])
GROUPS = st.lists(st.sampled_from(["ops", "dev"]), max_size=2).map(tuple)
SHARING = st.builds(
    entry.Sharing,
    owner=st.just("alice"),
    mode=st.sampled_from(["Shared", "Collaborated", "Private"]),
    users=st.lists(NAMES, max_size=2).map(tuple),
    groups=GROUPS,
)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["base64", "A", "a b"]), inner)
    ),
    max_leaves=5,
)
FIELDS = st.sampled_from(["args", "shell", "cwd", "env", "timeLimit", "input", "label", "other"])
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=300)


@SEEDED
@given(st.lists(st.builds(commands.Audience, SHARING, st.booleans())), NAMES, GROUPS, st.booleans())
def test_narrowing_admits_just_those_who_were_in_every_audience(audiences, name, groups, admin):
    attempt = entry.Attempt(person=entry.Person(name, groups), admin=admin, operation="logs", workspace="dev")
    kept = ()
    for each in audiences:
        kept = commands.narrowed(kept, each)

    could_enter = all(
        not entry.refusal(attempt, each.sharing, {"dev": each.restricted}) for each in audiences
    )
    assert commands.may_see(attempt, kept) == could_enter


@SEEDED
@given(
    st.binary(max_size=20)
    | st.dictionaries(FIELDS, JSON).map(lambda more: json.dumps({"args": ["a"]} | more).encode())
)
def test_any_body_is_a_start_or_a_bad_request(body):
    try:
        start = commands.parse_start(body)
    except Failure as failure:
        start, code = None, failure.code
    assert commands.parse_start(msgspec.json.encode(start)) == start if start else code == 400


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"args": ()}, "args:"),
        ({"args": ("a", "b"), "shell": True}, "args:"),
        ({"args": ("a", "x" * (128 << 10))}, r"args\[1\]:"),
        ({"args": ("x" * 100_000,) * 11}, "args:"),
        ({"args": ("",) * 50_001}, "args:"),
        ({"env": {"A=B": ""}}, "env:"),
        ({"env": {"A\n": ""}}, "env:"),
        ({"env": {"A": "\0"}}, "env.A:"),
        ({"env": dict.fromkeys("ABC", "x" * 100_000)}, "env:"),
        ({"cwd": ""}, "cwd:"),
        ({"time_limit": 0}, "timeLimit:"),
        ({"time_limit": float("nan")}, "timeLimit:"),
        ({"input": bytes((1 << 20) + 1)}, "input:"),
        ({"label": "A"}, "label:"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_start_past_a_limit_is_refused_with_its_field_named(fields, named):
    with pytest.raises(Failure, match=f"^{named}"):
        commands.check(commands.Start(**{"args": ("true",)} | fields))


@pytest.mark.parametrize(
    "query",
    [
        [("stdout", "-1")],
        [("offset", "\u0663")],
        [("wait", "yes")],
        [("pod", "a"), ("pod", "b")],
        [("x", "")],
    ],
)
def test_a_bad_parameter_is_named(query):
    with pytest.raises(Failure, match=f"^'?{query[0][0]}"):
        command_query.parse(query)


def test_shown_arguments_say_when_they_are_cut():
    assert commands.shown_arguments(["a", commands.Binary(b"\xff")]) == (("a", "\\xff"), False)
    assert commands.shown_arguments(["x" * 4096]) == (("x" * 4096,), False)
    assert commands.shown_arguments(["x" * 4096, ""]) == (("x" * 4096,), True)
    assert commands.shown_arguments(["a", "x" * 5000]) == (("a", "x" * 4094), True)
