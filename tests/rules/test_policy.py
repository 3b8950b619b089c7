import random
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rules import model

from sandgate.rules import lint, policy
from sandgate.rules.policy import Level
from sandgate.rules.types import Layer, Rule


def compiled(*rules):
    layer = Layer("sandbox", tuple(Rule(path, access) for access, path in map(str.split, rules)))
    return policy.Policy([layer], mount_path="/w")


@pytest.mark.parametrize(
    ("glob", "path", "expected"),
    [
        ("/w/*.env", b"/w/.env", True),
        ("/w/?env", b"/w/.env", True),
        ("/w/*", b"/w/a/b", False),
        ("/w/*", b"/w", False),
        ("/w/a?b", b"/w/a/b", False),
        ("/w/a[+-9]b", b"/w/a/b", False),
        ("/w/secrets/**", b"/w/secrets", True),
        ("/w/secrets/**", b"/w/secrets2", False),
        ("/w/**/x", b"/w/x", True),
        ("/w/**/x", b"/w/a/b/x", True),
        ("/w/**/x", b"/w/ax", False),
        ("/w/[a-c]", b"/w/b", True),
        ("/w/[a-c]", b"/w/B", False),
        ("/w/[a-]", b"/w/-", True),
        (r"/w/[\]]", b"/w/]", True),
        (r"/w/\[a]", b"/w/[a]", True),
        (r"/w/\*", b"/w/a", False),
        ("/w/*.key", b"/w/a\nb.key", True),
        ("/w/?.key", b"/w/\xff.key", True),
        ("/w/?", "/w/é".encode(), False),
        ("/w/é", "/w/é".encode(), True),
    ],
)
def test_patterns_match_bytes_within_names(glob, path, expected):
    assert (compiled(f"rw {glob}").at(path).verdict.level is Level.WRITE) == expected


@pytest.mark.parametrize(
    ("winner", "loser", "path"),
    [
        ("deny /w/a", "rw /w/a/b/c", b"/w/a/b/c"),
        ("rw /w/src/**", "ro /w/**/*.lock", b"/w/src/x.lock"),
        ("rw /w/*", "ro /w/**/x.md", b"/w/x.md"),
        ("rw /w/*.md", "ro /w/*d", b"/w/x.md"),
        ("ro /w/*a", "rw /w/*?a", b"/w/aa"),
        ("ro /w/src", "rw /w/src/**", b"/w/src"),
    ],
)
def test_the_deciding_rule_is_named_whatever_the_order(winner, loser, path):
    for rules in ((winner, loser), (loser, winner)):
        verdict = compiled(*rules).at(path).verdict
        assert (f"{verdict.rule.access} {verdict.rule.path}", verdict.layer) == (winner, "sandbox")


def test_no_layer_allows_everything_and_an_empty_one_nothing():
    assert policy.Policy([], mount_path="/w").at(b"/w/a").verdict.level is Level.WRITE
    assert compiled().root.verdict == policy.Verdict(Level.DENY, "sandbox", None)


def test_the_strictest_layer_decides():
    template = Layer("template", (Rule("/w/**", "ro"),))
    sandbox = Layer("sandbox", (Rule("/w/src/**", "rw"),))
    rules = policy.Policy([template, sandbox], mount_path="/w")
    assert rules.at(b"/w/src/a").verdict == policy.Verdict(Level.READ, "template", template.rules[0])
    assert rules.at(b"/w/doc").verdict == policy.Verdict(Level.DENY, "sandbox", None)
    assert rules.root.verdict.level is Level.PASS


def test_an_invalid_rule_is_refused_with_its_layer_and_index():
    with pytest.raises(policy.InvalidRules, match=r"sandbox acls\[1\].*not absolute"):
        compiled("rw /w/**", "deny .env")


def test_patterns_that_would_backtrack_for_ever_are_answered():
    rules = compiled("rw /w/" + "*a" * 200 + "b", "ro /w/" + "**/a*/" * 150 + "b")
    assert rules.at(b"/w" + (b"/" + b"a" * 255) * 15).verdict.level is Level.PASS


def test_memory_stays_bounded_when_the_states_explode(monkeypatch):
    monkeypatch.setattr(policy, "MEMORY_BUDGET", 100_000)
    rules = compiled("rw /w/*a" + "?" * 24)
    chance = random.Random(1)
    tracemalloc.start()
    try:
        for _ in range(500):
            name = bytes(chance.choices(b"ab", k=60))
            assert (rules.root.child(name).verdict.level is Level.WRITE) == (name[-25] == ord("a"))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert rules.evictions > 10
    assert peak < 500_000


def test_a_warm_step_does_no_work_for_each_rule(monkeypatch):
    rules = compiled(*(f"deny /w/**/*.secret{number}" for number in range(255)), "rw /w/**")
    rules.at(b"/w/src/main.py")
    monkeypatch.delattr(policy.Policy, "_step")
    assert rules.at(b"/w/src/main.py").verdict.level is Level.WRITE


GLOBS = st.lists(
    st.sampled_from(["a", "b", "ab", "*", "**", "**", "a*", "*b", "?", "[ab]", "*a*"]), max_size=3
)
PATTERNS = GLOBS.map(lambda names: "/".join(["/w", *names]))
RULES = st.lists(
    st.builds(Rule, PATTERNS, st.sampled_from(["rw", "rw", "ro"]))
    | st.builds(
        Rule, PATTERNS, st.sampled_from(["deny", "hidden"]), st.lists(PATTERNS, max_size=2).map(tuple)
    ),
    max_size=5,
).map(tuple)
LAYERS = st.lists(st.builds(Layer, st.just("sandbox"), RULES), max_size=2)
NAMES = ["a", "b", "ab", "c"]
PATHS = ["/w"]
for _depth in range(3):
    PATHS += [f"{path}/{name}" for path in PATHS if path.count("/") == _depth + 1 for name in NAMES]


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(LAYERS)
def test_verdicts_agree_with_a_plain_model(layers):
    rules = policy.Policy(layers, mount_path="/w")
    levels = {path: model.level(layers, path) for path in PATHS}
    for path in PATHS:
        position = rules.at(path.encode())
        assert position.verdict.level == levels[path], path
        assert position.verdict.hides or not model.is_hidden(layers, path), path
        assert bool(position.no_symlink) == model.forbids_symlink(layers, path), path
        if position.all_writable:
            for beneath in (other for other in PATHS if other.startswith(path + "/")):
                assert levels[beneath] == model.WRITE
                assert not model.forbids_symlink(layers, beneath)


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(LAYERS, st.booleans())
def test_a_path_that_cannot_be_read_has_one_of_the_denied_texts(layers, opened):
    if opened:
        layers = [Layer(each.name, (*each.rules, Rule("/w/**", "ro"))) for each in layers]
    texts = policy.Policy(layers, mount_path="/w").denied_texts
    for path in PATHS if texts is not None else ():
        assert model.level(layers, path) >= Level.READ or any(each in path[2:].encode() for each in texts), (
            path
        )


@pytest.mark.parametrize(
    ("allowed", "denied", "texts"),
    [
        ("**", "**/.env", {b".env"}),
        ("**", "keys/*_id?.pem", {b".pem"}),
        ("**", "**/secrets/*/**", {b"secrets"}),
        ("**", "*/?", None),
        ("src/**", "**/.env", None),
    ],
)
def test_the_denied_texts_are_known_when_all_else_is_allowed(allowed, denied, texts):
    rules = Rule(f"/data/{allowed}", "rw"), Rule(f"/data/{denied}", "deny")

    assert policy.Policy([Layer("sandbox", rules)], mount_path="/data").denied_texts == texts


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(RULES)
def test_a_rule_that_is_warned_of_decides_no_path(rules):
    idle = {rules[finding.index] for finding in lint.warnings(rules, mount_path="/w")}
    judged = policy.Policy([Layer("sandbox", rules)], mount_path="/w")
    assert not idle & {judged.at(path.encode()).verdict.rule for path in PATHS}
