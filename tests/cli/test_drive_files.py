"""`drive ls`, `cat`, `mv`, `rm` and `watch`."""

import json
import os
import pathlib
import subprocess
import sys

import pytest
import yaml
from cli import apiserver

from sandgate.client._drive_files import reading, remote

HOSTILE = b"/\x1b[2J\n\xff\xc2\x9b"


@pytest.fixture(autouse=True)
def _files(api, drive):
    api.add("drives", "d", {"owner": "alice", "quota": "1Gi"}, apiserver.state("Ready", usedBytes=2048))
    drive.put("/src/main.py", b"print()\n")
    drive.put("/src/lib/a", b"a")
    drive.put("/link", b"src", type="symlink", mode=0o777)


def test_ls_alone_lists_drives(sandgate):
    _, row = sandgate("drive", "ls").stdout.splitlines()

    assert " ".join(row.split()).startswith("d Ready RWO 2.0 KiB 1Gi alice - ")


def test_ls_shows_a_table_across_pages(sandgate, monkeypatch):
    monkeypatch.setattr(remote, "PAGE", 2)

    heading, *rows = sandgate("drive", "ls", "-R", "d").stdout.splitlines()

    names = [row[heading.index("NAME") :] for row in rows]
    assert names == ["link -> src", "src/", "src/lib/", "src/lib/a", "src/main.py"]
    assert rows[-1].split()[:4] == ["-rw-r--r--", "1:2", "8", "B"]


@pytest.mark.parametrize(("form", "load"), [("json", json.loads), ("yaml", yaml.safe_load)])
def test_ls_gives_scripts_one_document(sandgate, drive, form, load):
    drive.put("/empty", type="directory")
    wanted = [drive.entry(b"/src/lib"), drive.entry(b"/src/main.py")]

    assert load(sandgate("drive", "ls", "d:src", "-o", form).stdout) == {"items": wanted}
    assert load(sandgate("drive", "ls", "d:empty", "-o", form).stdout) == {"items": []}


@pytest.mark.parametrize("form", [(), ("-o", "json"), ("-o", "yaml")])
def test_no_control_character_of_a_name_is_printed(sandgate, drive, form):
    name = "d:" + os.fsdecode(HOSTILE)
    drive.put(HOSTILE, HOSTILE, type="symlink")
    drive.watches = [[drive.entry(HOSTILE) | {"type": "changed"}]]
    runs = (
        ["ls", "d"],
        ["cat", name],
        ["watch", "d"],
        ["cp", name, "."],
        ["mv", name, name + "2"],
        ["rm", name + "2"],
    )

    for arguments in runs:
        said = sandgate("drive", *arguments, *form, status=int(arguments[0] in ("cat", "watch"))).output
        assert all(line.isprintable() for line in said.split("\n"))
        assert "[2J\n" not in said


@pytest.mark.parametrize(
    ("line", "status", "said"),
    [
        ("ls typo:/src", 1, "there is no Drive typo"),
        ("rm -f typo:/src", 1, "there is no Drive typo"),
        ("cat d:/src/nope", 1, "see: sandgate drive ls d:/src"),
        ("cat d:/src", 1, "is a directory"),
        ("cat d:/link", 1, "never followed"),
        ("ls ./src", 2, "write DRIVE:PATH"),
        ("ls d:/src/../x", 2, "'..'"),
        ("ls d -l team", 2, "KEY=VALUE"),
        ("rm -r d", 2, "root"),
        ("rm d:/link d:/src", 1, "add -r"),
        ("rm -r d:/link/", 1, "not a directory"),
        ("mv d:/link e:/link", 2, "different Drives"),
        ("mv d:/link other", 2, "DRIVE:PATH"),
        ("mv d:/link d:/src/main.py", 1, "add --force"),
        ("watch d:/link", 1, "not a directory"),
        ("cp a b", 2, "DRIVE:PATH"),
        ("cp d:/src", 2, "a source and a target"),
        ("cp d:/src d:/b", 2, "both ends"),
        ("cp nope d:", 1, "cannot read nope"),
        ("cp - d:/src", 1, "has no name"),
        ("cp . d:/src/main.py", 1, "not a directory"),
    ],
)
def test_a_mistake_changes_nothing_and_says_what_to_do(sandgate, drive, line, status, said):
    before = dict(drive.nodes)

    assert said in sandgate("drive", *line.split(), status=status).stderr
    assert drive.nodes == before


def test_labels_go_with_every_request(sandgate, drive):
    sandgate("drive", "ls", "d", "-l", "team=backend", "--label", "tier=web")

    assert {each.query["labels"] for each in drive.log} == {b"team=backend,tier=web"}


def test_cat_goes_on_where_an_answer_was_cut_off(sandgate, drive):
    drive.put("/empty")
    drive.on("GET files", "cut", times=2)

    assert sandgate("drive", "cat", "d:/src/main.py", "d:/empty", "d:/src/lib/a").stdout == "print()\na"


def test_cat_never_joins_two_versions(sandgate, drive, monkeypatch):
    monkeypatch.setattr(reading, "RANGE_BYTES", 4)
    drive.on("GET files", lambda: drive.put("/src/main.py", b"OTHER!!!") and None, after=1)

    done = sandgate("drive", "cat", "d:/src/main.py", status=1)

    assert done.stdout == "prin"
    assert "changed while it was read" in done.stderr


def test_cat_ends_quietly_when_its_reader_has_gone(kubeconfig):
    reader, writer = os.pipe()
    os.close(reader)
    command = [pathlib.Path(sys.executable).with_name("sandgate"), "drive", "cat", "d:/src/main.py"]

    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)

    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.parametrize("fault", [None, 503, "lost"])
def test_mv_and_rm_succeed_though_an_answer_is_lost(sandgate, drive, fault):
    drive.on("POST move", fault)
    drive.on("DELETE files", fault)

    sandgate("drive", "mv", "d:/src/main.py", "d:/link", "d:/new/")
    sandgate("drive", "rm", "-rf", "d:/src", "d:/nope")

    assert set(drive.nodes) == {b"/", b"/new", b"/new/main.py", b"/new/link"}


def test_retries_end_though_look_ups_succeed(sandgate, drive):
    drive.on("POST move", 503, times=100_000)

    said = sandgate("drive", "mv", "d:/link", "d:/b", "--timeout", "0.2", status=1).stderr

    assert "trying again" in said
    assert "gave up after 0.2 s: scripted 503" in said


def test_a_cluster_that_never_answered_is_not_waited_for(sandgate, drive):
    drive.on("GET stat", "lost")

    assert "check --kubeconfig" in sandgate("drive", "ls", "d", status=1).stderr


def test_watch_goes_on_from_its_last_bookmark(sandgate, drive):
    drive.watches = [
        [{"type": "changed", "path": "/a"}, {"type": "bookmark", "cursor": "1"}],
        [{"type": "deleted", "path": "/b"}, {"type": "bookmark", "cursor": "2"}],
    ]
    drive.on("GET watch", 503, after=1)

    done = sandgate("drive", "watch", "d", status=1)

    assert [line.split()[1:] for line in done.stdout.splitlines()] == [["changed", "/a"], ["deleted", "/b"]]
    assert [each.query.get("cursor") for each in drive.asked("GET watch")] == [None, b"1", b"1", b"2"]
    assert "watch anew" in done.stderr


def test_watch_ends_well_at_its_timeout(sandgate, drive):
    drive.watches = [[{"type": "bookmark", "cursor": "1"}]] * 1000

    assert sandgate("drive", "watch", "d", "--timeout", "0.3").stdout == ""


@pytest.mark.parametrize(
    ("line", "offered"),
    [
        ("ls ", "d:/ d:/."),
        ("cat d:/src/", "d:/src/lib/ d:/src/main.py"),
        ("cp x d:s", "d:src/ d:src/."),
        ("cp ./", ""),
        ("rm typo:/", ""),
        # As bash splits them.
        ("watch d :", "link src/"),
        ("mv d : /link d : /src/m", "/src/main.py"),
    ],
)
def test_paths_are_completed_unless_a_shell_would_act_on_them(sandgate, drive, line, offered):
    for name in (HOSTILE, b"/$(reboot)", b"/src/m;x"):
        drive.put(name)
    words = {"COMP_WORDS": f"sandgate drive {line}", "COMP_CWORD": str(line.count(" ") + 2)}

    done = sandgate(env=words | {"_SANDGATE_COMPLETE": "complete_bash"})

    assert (done.stdout.split(), done.stderr) == (offered.split(), "")
