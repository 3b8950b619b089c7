"""What SSH and the console make of text that users give them."""

import pathlib
import subprocess

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sandgate import Error
from sandgate.rules.types import Rule
from sandgate_cli.console.files import editor
from sandgate_cli.console.sandbox import rules
from sandgate_cli.ssh import config

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=300)


@pytest.mark.parametrize("host", ["a.b.sandgate", "a'`touch x`'.b.sandgate", "$(touch x).b.sandgate"])
def test_neither_a_path_nor_a_host_becomes_a_command(tmp_path, host):
    odd = 'it\'s $(touch x) 100%h "odd"'
    proxy = ["sh", "-c", 'printf "%s\\n" "$@" >got', "-", odd]
    (tmp_path / "config").write_text(config.block(config.settings(proxy, pathlib.PurePath(odd))))
    # With no match, ssh would look the name up.
    line = ["ssh", "-F", "config", *(["-G"] if "'" in host else []), "--", host]

    said = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, timeout=60)

    assert not (tmp_path / "x").exists()
    assert "proxycommand" not in said.stdout
    # A recent ssh refuses an odd name by itself.
    if host == "a.b.sandgate" or (tmp_path / "got").exists():
        assert (tmp_path / "got").read_text() == f"{odd}\n{host}\n"


def test_a_host_names_a_sandbox_and_its_namespace():
    assert config.parse_host("Fix.Login.team.sandgate") == ("fix.login", "team")
    for wrong in ("team.sandgate", "-oa.team.sandgate", "a.team.sandgate\n", "a/b.team.sandgate"):
        with pytest.raises(Error, match=r"write NAME\.NAMESPACE"):
            config.parse_host(wrong)


@seeded
@given(
    st.lists(st.sampled_from([b"a", b"\n", b"\r", b"\r\n", "é".encode(), b"\xc3", b"\0", b"\xef\xbb\xbf"]))
)
def test_the_editor_opens_only_what_it_can_save_unchanged(parts):
    try:
        lines, ending = editor.decode(content := b"".join(parts))
    except Error:
        assert {b"\r", b"\xc3", b"\0"} & set(parts) or {b"\n", b"\r\n"} <= set(parts)
    else:
        assert (lines.replace("\n", ending).encode(), "\r" in lines) == (content, False)


@seeded
@given(
    st.lists(
        st.sampled_from(["rw /w/", "deny /w/", "ro", " ", "\t", "\n", "\r\n", "**", "a", "[", "\\", "/"])
    )
)
def test_typed_rules_are_refused_with_their_line_or_come_back_the_same(parts):
    try:
        found = rules.parse("".join(parts), "/w")
    except Error as error:
        assert ", line " in str(error)  # noqa: PT017
    else:
        assert (shown := rules.render(found, "/w")) is None or rules.parse(shown, "/w") == found


def test_no_rules_and_an_empty_list_stay_apart():
    assert rules.parse(rules.render(None, "/w"), "/w") is None
    assert rules.parse(rules.render([], "/w"), "/w") == [Rule("/w/**", "deny")]
    assert rules.parse("\n deny  /w/a b \r\n", "/w") == [Rule("/w/a b", "deny")]
    assert rules.render([Rule("/w/a\nrw /w/**", "deny")], "/w") is None
