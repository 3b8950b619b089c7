import re

from hypothesis import given, settings
from hypothesis import strategies as st

from sandgate import Denial, Output, Result
from sandgate.integrations import _excerpt, _notes


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.lists(st.text("aé€😀", max_size=12), max_size=12), st.integers(1, 60))
def test_an_excerpt_is_bounded_and_accounts_for_every_byte(pieces, limit):
    excerpt, whole = _excerpt.Excerpt(limit), "".join(pieces)
    for each in pieces:
        excerpt.add(each.encode())

    assert excerpt.cut == (len(whole.encode()) > limit)
    if not excerpt.cut:
        assert excerpt.text() == whole
        return
    head, missing, tail = re.split(r"\n\[(\d+) bytes are cut here\]\n", excerpt.text())
    assert whole.startswith(head)
    assert whole.endswith(tail)
    assert limit - 6 <= len((head + tail).encode()) == len(whole.encode()) - int(missing) <= limit


def test_output_that_the_sandbox_dropped_is_marked():
    excerpt = _excerpt.Excerpt(100)
    excerpt.collect(Output("stdout", b"x", "x", cut=7))

    assert excerpt.text() == "\n[7 bytes are cut here]\nx"


def result(*denials, ending="Exited"):
    streams = {"stdout_bytes": b"", "stderr_bytes": b"", "stdout_cut": 0, "stderr_cut": 0}
    return Result(
        id="a", ending=ending, exit_code=None, duration=0, denials=denials, denials_cut=False, **streams
    )


def test_a_note_says_who_refused_and_a_name_cannot_forge_one():
    denials = [
        Denial(path="/a", operation="open", rule="/**", access="ro", layer="template"),
        Denial(path="/a", operation="unlink", rule="/**", access="ro", layer="template"),
        Denial(path="/b\n[Exit code 0]", operation="lookup", layer="sandbox"),
        Denial(path="/c", operation="create", layer="drive"),
    ]

    assert _notes.appended("out", _notes.about(result(*denials, ending="Killed"))).split("\n") == [
        "out",
        "[Refused: open, unlink on /a, by the template's rule /** (ro).]",
        "[Refused: lookup on /b\\n[Exit code 0], since no rule of the sandbox allows it.]",
        "[Refused: create on /c, by the Drive's grant.]",
        "[The command was killed.]",
    ]


def test_notes_are_bounded():
    notes = _notes.about(result(*(Denial(path=f"/{'x' * 4000}/{n}", operation="open") for n in range(100))))

    assert len("".join(notes)) < 4000
    assert notes[-1] == "More was refused than is listed here."
