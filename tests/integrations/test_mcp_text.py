import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mcp.server.mcpserver.exceptions import ToolError

from sandgate.integrations.mcp import _text


def page(content, first=1, count=None, max_bytes=40, whole=True):
    return _text.page(content, first=first, count=count, max_bytes=max_bytes, whole=whole)


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.lists(st.text("aé\r\x0c\u2028", max_size=10), min_size=1), st.none() | st.integers(1, 5))
def test_following_the_offsets_gives_the_whole_file(lines, count):
    content, read, first = "".join(f"{each}\n" for each in lines), "", "1"
    while first:
        text, _, note = page(content.encode(), int(first), count).partition("[")
        assert len(text.encode()) <= 40
        read, first = read + text, "".join(re.findall(r"offset=(\d+)", note))

    assert read == content


def test_a_page_says_what_it_lacks():
    assert page(b"") == "[The file is empty.]"
    assert page(b"a\nb", first=2) == "b\n[Lines 2 to 2 of 2.]"
    assert "[960 bytes are cut here]" in page(b"x" * 1000)
    assert page(b"a\nhalf a li", whole=False).startswith(
        "a\n[Lines 1 to 1 of the first 1. The file is larger"
    )
    with pytest.raises(ToolError, match="past the last line, 1"):
        page(b"a\n", first=2)
    with pytest.raises(ToolError, match="not a text file"):
        page(b"\x7fELF\0")


@pytest.mark.parametrize(
    ("content", "old", "new", "edited"),
    [
        (b"\xef\xbb\xbf\xe9 a\n", "a", "b", b"\xef\xbb\xbf\xe9 b\n"),
        (b"a\r\nb\r\n", "a\nb", "a\nc\nb", b"a\r\nc\r\nb\r\n"),
        (b"a\r\nb\r\n", "a\r\nb", "c\r\nd", b"c\r\nd\r\n"),
        (b"a\r\nb\nc\n", "b\nc", "d\ne", b"a\r\nd\ne\n"),
    ],
)
def test_an_edit_keeps_the_other_bytes_and_the_line_endings(content, old, new, edited):
    assert _text.replace(content, old, new, every=False) == (edited, 1)


@pytest.mark.parametrize(
    ("old", "said"), [("", "empty"), ("b", "not in"), ("a", "more than"), ("aa", "more than")]
)
def test_an_edit_that_is_not_clear_is_refused(old, said):
    with pytest.raises(ToolError, match=said):
        _text.replace(b"aaa", old, "x", every=False)


def test_replace_all_counts():
    assert _text.replace(b"a-a", "a", "b", every=True) == (b"b-b", 2)
