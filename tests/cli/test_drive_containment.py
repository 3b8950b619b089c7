"""Whatever a Drive or a server holds, a download stays inside its target."""

import os
import pathlib
import stat
import tarfile

import pytest
import trees
from cli import fileapi

BIG = bytes(2 << 20)
TARGET = pathlib.Path("t")


@pytest.fixture(autouse=True)
def outside(drive):
    """A neighbour of the target, which every test must leave as it was."""
    made = pathlib.Path("outside").absolute()
    made.mkdir()
    (made / "f").write_text("mine")
    before = trees.describe(made)
    yield made
    assert trees.describe(made) == before
    assert set(os.listdir()) <= {"outside", "t"}


@pytest.mark.parametrize(
    "path", ["/t/../outside/f", "/t//f", "/t/./f", "/t/", "/t/f\0", "/tt/f", "../f", "{}/f"]
)
def test_a_listing_that_leaves_its_directory_is_refused(sandgate, drive, outside, path):
    drive.on("GET list", {"items": [drive.put("/t/f", b"theirs") | {"path": path.format(outside)}]})

    assert "not inside it" in sandgate("drive", "cp", "d:/t", ".", status=1).stderr


@pytest.mark.parametrize("claims_a_directory", [False, True])
def test_a_symlink_from_the_drive_is_not_a_way_out(sandgate, drive, outside, claims_a_directory):
    file, directory = drive.put("/t/door/f", b"theirs"), drive.entry(b"/t/door") | {"mode": "0777"}
    link = drive.put("/t/door", bytes(outside), type="symlink")
    drive.on("GET list", {"items": [link, *[directory] * claims_a_directory, file]})

    assert "in place of a directory" in sandgate("drive", "cp", "d:/t", ".", status=1).stderr


@pytest.mark.parametrize("data", [b"theirs", BIG], ids=len)
@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_a_link_in_the_target_is_replaced_and_not_written_through(sandgate, drive, outside, link, data):
    drive.put("/t/f", data)
    TARGET.mkdir()
    link(outside / "f", "t/f")

    sandgate("drive", "cp", "d:/t", ".")

    assert (TARGET / "f").read_bytes() == data


@pytest.mark.parametrize("door", ["t", "t/door"])
def test_a_symlink_in_the_target_is_not_entered(sandgate, drive, outside, door):
    drive.put(f"/{door}/f", b"theirs")
    pathlib.Path(door).parent.mkdir(exist_ok=True)
    os.symlink(outside, door)

    assert "remove it" in sandgate("drive", "cp", "d:/t", ".", status=1).stderr


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_a_link_in_place_of_the_partial_file_is_not_resumed(sandgate, drive, outside, link):
    drive.put("/t/f", BIG)
    drive.on("GET files", 500)
    sandgate("drive", "cp", "d:/t", ".", status=1)
    (partial,) = TARGET.iterdir()
    partial.unlink()
    link(outside / "f", partial)

    sandgate("drive", "cp", "d:/t", ".")

    assert (TARGET / "f").read_bytes() == BIG


@pytest.mark.parametrize("make", [os.mkfifo, lambda path: os.symlink("outside/f", path)])
def test_a_named_target_that_is_not_a_plain_file_is_kept(sandgate, drive, make):
    drive.put("/f", b"theirs")
    make("t")

    sandgate("drive", "cp", "d:/f", "t", status=1)

    assert not stat.S_ISREG(TARGET.lstat().st_mode)


def test_only_listed_files_are_taken_from_a_tar(sandgate, drive, outside):
    for name in "abc":
        drive.put(f"/t/{name}", b"right")
    wrong, endless = fileapi.Node(data=b"wrong"), tarfile.TarInfo("endless")
    endless.size = 1 << 60
    members = [fileapi.member(name, wrong) for name in (b"../outside/f", bytes(outside / "f"), b"unlisted")]
    members += [fileapi.member(b"a", fileapi.Node("symlink", bytes(outside))), fileapi.member(b"a/f", wrong)]
    drive.on("GET tar", b"".join([*members, endless.tobuf()]))

    sandgate("drive", "cp", "d:/t", ".")

    assert {file.name: file.read_bytes() for file in TARGET.iterdir()} == dict.fromkeys("abc", b"right")


def test_no_setuid_or_setgid_bit_is_set(sandgate, drive):
    drive.put("/t", type="directory", mode=0o7755)
    for name, data in {"a": b"", "b": b"b", "c": b"c", "big": BIG}.items():
        drive.put(f"/t/{name}", data, mode=0o6755)

    sandgate("drive", "cp", "d:/t", ".")

    assert {stat.S_IMODE(each.stat().st_mode) for each in (TARGET, *TARGET.iterdir())} == {0o755}
