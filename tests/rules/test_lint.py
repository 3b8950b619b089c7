import pytest

from sandgate.rules import lint
from sandgate.rules.types import Rule


@pytest.mark.parametrize(
    ("path", "words"),
    [
        ("", "not absolute"),
        ("src/**", "not absolute"),
        ("**/.env", "not absolute"),
        ("/w/a/", "ends in a slash"),
        ("/w//a", "doubled slash"),
        ("/w/./a", ". or .."),
        ("/w/../etc", ". or .."),
        (r"/w/\.\./etc", ". or .."),
        ("/", "outside the mount; start it with /w/"),
        ("/w2/**", "outside the mount"),
        ("/w*/a", "outside the mount"),
        ("/**/.env", "outside the mount"),
        ("/w/{a,b}", "one rule for each alternative"),
        ("/w/@(a|b)", "one rule for each alternative"),
        ("!/w/a", "use access: deny"),
        ("/w/!a", "negation"),
        ("/w/[!a]", "negated classes"),
        ("/w/[^a]", "negated classes"),
        ("/w/[[:alpha:]]", "named classes"),
        ("/w/[é]", "ASCII"),
        ("/w/[z-a]", "write a-z"),
        ("/w/[]", "empty"),
        ("/w/[a/b]", "not closed"),
        ("/w/**.env", "whole name"),
        ("/w/a\\", "backslash"),
        ("/w/a\0", "NUL"),
        ("/w/\udcff", "Unicode"),
        ("/w/" + "a" * 256, "255 bytes"),
        ("/w" + "/é" * 341, "1,025 bytes long and the limit is 1,024"),
    ],
)
def test_a_bad_pattern_is_refused_with_the_remedy(path, words):
    [finding] = lint.faults([Rule("/w/**", "rw"), Rule(path, "deny")], mount_path="/w")
    assert finding.index == 1
    assert words in finding.message
    assert finding.message.isprintable()


@pytest.mark.parametrize(
    "path", ["/w", "/w/**", r"/w/\{a,b}", r"/w/\!", "/w/a (1)", "/w/...", "/w" + "/a" * 511]
)
def test_unusual_but_valid_patterns_pass(path):
    assert lint.faults([Rule(path, "ro")], mount_path="/w") == []


def test_a_mount_path_with_wildcard_characters_must_be_escaped():
    [finding] = lint.faults([Rule(r"/a\[1]/**", "rw"), Rule("/a[1]/**", "rw")], mount_path="/a[1]")
    assert finding.index == 1
    assert r"/a\[1]/" in finding.message


def test_the_limit_on_rules_is_named():
    rules = [Rule(f"/w/{number}", "rw") for number in range(257)]
    assert lint.faults(rules[:256], mount_path="/w") == []
    [finding] = lint.faults(rules, mount_path="/w")
    assert "limit is 256" in finding.message


@pytest.mark.parametrize(
    ("deny", "allow", "idle"),
    [
        ("/w/secrets/**", "/w/secrets/public/**", True),
        ("/w/secrets", "/w/secrets/**", True),
        ("/w/**/.git", "/w/src/**/.git/hooks/*", True),
        ("/w/*.key", "/w/[a-z]*.key", True),
        ("/w/**", "/w/**", True),
        ("/w/secrets/**", "/w/secrets2/**", False),
        ("/w/**/.env", "/w/**", False),
        ("/w/[a-c]", "/w/?", False),
        ("/w/a/*", "/w/a/**", False),
    ],
)
def test_an_allow_beneath_a_deny_is_warned_of(deny, allow, idle):
    found = lint.warnings([Rule(deny, "deny"), Rule(allow, "rw"), Rule("bad", "ro")], mount_path="/w")
    assert [(finding.index, deny in finding.message) for finding in found] == [(1, True)] * idle


def test_rw_on_a_path_that_is_also_ro_is_warned_of():
    [finding] = lint.warnings([Rule("/w/a", "rw"), Rule("/w/a", "ro")], mount_path="/w")
    assert finding.index == 0


def test_warnings_cover_a_full_list_but_give_up_on_a_monstrous_one():
    def warned(tail):
        rules = [Rule(f"/w/{n}/{tail}", access) for n in range(128) for access in ("deny", "ro")]
        return len(lint.warnings(rules, mount_path="/w"))

    assert warned("a" * 100) == 128
    assert 0 < warned("a/" * 500 + "a") < 10
