"""Patches, and parsing the requests for diffs, marks, undos and merges."""

import contextlib
import json
import random
import subprocess

import pytest

from sandgate import change_orders, changes, patches
from sandgate.files import Failure
from sandgate.permissions import Grant
from sandgate.rules import policy


def version(content, path="/f", mode=0o644):
    return changes.Version(
        path=path, type="file", mode=mode, uid=0, gid=0, size=len(content), content=content
    )


def patch(old, new):
    change = changes.Change(kind="modified", old=version(old), new=version(new), content_changed=True)
    return patches.of_change(change, "")


def test_a_patch_is_as_git_writes_it():
    lines = [b"%d\n" % number for number in range(20)]
    made = patch(b"".join(lines), b"".join([*lines[:5], b"five\n", *lines[6:19], b"19"]))

    assert made.decode() == (
        "diff --git a/f b/f\n--- a/f\n+++ b/f\n"
        "@@ -3,7 +3,7 @@\n 2\n 3\n 4\n-5\n+five\n 6\n 7\n 8\n"
        "@@ -17,4 +17,4 @@\n 16\n 17\n 18\n-19\n+19\n\\ No newline at end of file\n"
    )
    assert patches.counts(made) == (2, 2)


@pytest.mark.parametrize("kinds", [3, 150, 100_000])
def test_a_file_that_is_hard_to_compare_still_gets_a_patch_that_applies(tmp_path, kinds):
    chance = random.Random(kinds)
    old, new = (b"".join(b"%d\n" % chance.randrange(kinds) for _ in range(100_000)) for _ in range(2))
    (tmp_path / "f").write_bytes(old)

    subprocess.run(["git", "apply"], cwd=tmp_path, input=patch(old, new), check=True)

    assert (tmp_path / "f").read_bytes() == new


def test_no_name_can_add_a_line_to_a_patch():
    name = "/x\ndiff --git a/y b/y"
    change = changes.Change(
        kind="renamed", old=version(b"", name), new=version(b"", name + "2", 0o4755), omitted="large"
    )

    assert [line[:2] for line in patches.of_change(change, "").splitlines()] == [b"# "] * 2


@pytest.mark.parametrize(
    ("body", "field"),
    [
        ('{"from": "a", "onyl": ["x"]}', "body"),
        ('{"from": "a", "prefer": "ours"}', "body"),
        ('{"from": "a", "only": [""]}', "only"),
        ('{"from": "a", "exclude": ["a/../b"]}', "exclude"),
        ('{"from": "a", "only": ["{a,b}"]}', "only"),
        (json.dumps({"from": "a", "only": ["x"] * 101}), "only"),
        ('{"from": "a", "id": "/"}', "id"),
    ],
)
def test_a_bad_request_names_its_field(body, field):
    with pytest.raises(Failure, match=f"^{field}: "):
        changes.parse_request(body.encode(), changes.MergeRequest)


@pytest.mark.parametrize("name", ["start", "7", "", "a/b", "x" * 64])
def test_a_marks_name_cannot_pass_for_another_mark(name):
    with pytest.raises(Failure, match=r"^name: "):
        changes.parse_request(json.dumps({"name": name}).encode(), changes.MarkRequest)


def test_any_request_is_refused_or_can_be_used():
    chance, pieces = random.Random(0), [*"/*?[]!\\.{},-a\0é\udcff ", "**", "..", "./", "[a-", "x" * 600]
    accepted = 0
    for _ in range(3000):
        globs = ["".join(chance.choices(pieces, k=chance.randrange(5))) for _ in range(2)]
        body = bytearray(json.dumps({"only": globs[:1], "exclude": globs[1:]}).encode())
        if chance.random() < 0.3:
            body[chance.randrange(len(body))] = chance.randrange(256)
        query = [(chance.choice(["only", "since", "continue", "contents", globs[1]]), globs[0])]
        with contextlib.suppress(Failure):
            changes.parse_query(query)
        with contextlib.suppress(Failure):
            request = changes.parse_request(bytes(body), changes.UndoRequest)
            policy.Policy(request.layers("/work[space"), mount_path="/")
            accepted += 1
    assert accepted > 100


def test_a_region_is_what_all_grants_cover():
    assert change_orders.region([Grant(True), Grant(False, "/a")], ["/a/b"]) == ("/a/b", "/b")
    assert change_orders.region([Grant(True)], ["/"]) == ("/", "")
    with pytest.raises(Failure, match="nothing in common"):
        change_orders.region([Grant(True, "/a")], ["/ab"])
