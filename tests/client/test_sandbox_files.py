"""`box.files`, on the busybox that workspaces have. Rules and users are in tests/cluster/client."""

import asyncio
import errno
import io
import os
import stat
import tarfile

import pytest
import trees
from cluster.support import eventually
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import sandgate
from sandgate import commands
from sandgate.client._sandbox_files import scripts, workspace

BIG = os.urandom(3 << 20)
NAMES = (
    "-",
    "-rf",
    "a b'\"$(touch x)`*",
    "line\nbreak\n",
    "\udcff",
    "n" * 255,
    "f: Permission denied\n",
    "%n\\n",
)


@pytest.fixture
def files(box, pod):
    pod.path = "/nowhere"  # as on an image with no programs
    return box.files


@pytest.fixture
def here(pod):
    return pod.folder


@pytest.mark.parametrize("name", NAMES, ids=range(len(NAMES)))
def test_any_name_is_only_a_name(files, here, name):
    for data in (b"new", b"replaced", BIG):
        files.write(f"{name}/{name}", data)
        assert (here / name / name).read_bytes() == files.read(here / name / name) == data
    (here / name / "link").symlink_to(f"{name}' -> '")

    listed = {each.path: (each.type, each.target) for each in files.list(recursive=True)}
    assert listed == {
        name: ("directory", None),
        f"{name}/{name}": ("file", None),
        f"{name}/link": ("symlink", f"{name}' -> '"),
    }
    files.move(name, "moved")
    files.mkdir(name)
    assert files.stat(name).name == name
    files.remove(name)
    files.remove("moved", recursive=True)
    with pytest.raises(FileNotFoundError) as raised:
        files.read(name)
    assert (raised.value.filename, os.listdir(here)) == (f"./{name}", [])


def test_a_small_read_or_write_is_one_request(files, pod):
    files.write("f", "é\r\n")

    assert files.read_text("f") == "é\r\n"
    assert [name for name, _ in pod.log] == ["start", "start"]
    assert {each.start.label for each in pod.processes.values()} == {"file"}


def test_a_range_can_be_read(files):
    files.write("f", "0123456789")

    ranges = {(2, 3): b"234", (8, 9): b"89", (20, None): b"", (0, 0): b""}
    assert {each: files.read("f", offset=each[0], limit=each[1]) for each in ranges} == ranges


@pytest.mark.parametrize(
    ("call", "number"),
    [
        ("read dir", errno.EISDIR),
        ("read file/x", errno.ENOTDIR),
        ("read fifo", errno.EINVAL),
        ("read /dev/null", errno.EINVAL),
        ("read loop", errno.ELOOP),
        (f"read {'n' * 256}", errno.ENAMETOOLONG),
        ("write dir x", errno.EISDIR),
        ("write new/ x", errno.EISDIR),
        ("write fifo x", errno.EINVAL),
        (f"write {'n' * 256} x", errno.ENAMETOOLONG),
        ("write /proc/absent x", errno.ENOENT),
        ("write file/x x", errno.ENOTDIR),
        ("write file/x/y x", errno.ENOTDIR),
        ("list file", errno.ENOTDIR),
        ("list absent", errno.ENOENT),
        ("stat absent", errno.ENOENT),
        ("mkdir file", errno.EEXIST),
        ("move absent new", errno.ENOENT),
        ("move file loop", errno.EEXIST),
        ("move file dir", errno.EEXIST),
        ("remove dir", errno.ENOTEMPTY),
        ("remove file/", errno.ENOTDIR),
        ("remove absent", errno.ENOENT),
        ("download absent out", errno.ENOENT),
        ("upload /absent new", errno.ENOENT),
    ],
)
def test_a_mistake_is_the_built_in_error_and_changes_nothing(files, here, call, number):
    (here / "dir/inner").mkdir(parents=True)
    (here / "file").write_text("kept")
    (here / "loop").symlink_to("loop")
    os.mkfifo(here / "fifo")
    before, (method, *arguments) = trees.describe(here), call.split()

    with pytest.raises(type(OSError(number, ""))) as raised:
        getattr(files, method)(*arguments)

    assert (raised.value.errno, trees.describe(here)) == (number, before)


@pytest.mark.parametrize("path", ["/", ".", "dir/..", "", "a\0"])
def test_remove_takes_no_path_that_stands_for_everything(files, pod, path):
    pod.on("start", 403)  # so that nothing runs here if the check is ever lost

    with pytest.raises(sandgate.InvalidArgument):
        files.remove(path, recursive=True)

    assert pod.log == []


def test_remove_and_move_act_on_a_symlink_and_not_on_its_target(files, here):
    (here / "dir/inner").mkdir(parents=True)
    (here / "link").symlink_to("dir")

    assert files.stat("link", follow_symlinks=True).is_directory
    files.move("link", "deep/link")
    files.write("other", "x")
    files.move("other", "dir/f")
    files.write("other", "y")
    files.move("other", "dir/f", overwrite=True)
    files.remove("deep/link", recursive=True)
    files.remove("deep/link", missing_ok=True)

    assert [each.path for each in files.list(recursive=True)] == ["deep", "dir", "dir/f", "dir/inner"]
    assert (here / "dir/f").read_text() == "y"


@pytest.mark.parametrize("data", [b"new", BIG], ids=len)
def test_a_write_keeps_the_mode_and_the_other_names(files, here, data):
    for name in ("plain", "linked", "pointed"):
        (here / name).write_text("old")
        (here / name).chmod(0o751)
    os.link(here / "linked", here / "twin")
    (here / "link").symlink_to("pointed")

    for name in ("plain", "linked", "link"):
        files.write(name, data)
    files.write("secret", data, mode=0o600)

    found = {
        each.name: (each.read_bytes() == data, stat.S_IMODE(each.stat().st_mode)) for each in here.iterdir()
    }
    kept = dict.fromkeys(("plain", "linked", "twin", "pointed", "link"), (True, 0o751))
    assert found == kept | {"secret": (True, 0o600)}
    assert (here / "link").is_symlink()


@pytest.mark.parametrize("how", ["the source fails", "cancelled", "only the input ends"])
def test_an_interrupted_write_leaves_the_old_file(box, here, pod, how):
    (here / "f").write_text("old")

    async def scenario():
        async def pieces():
            yield BIG
            await asyncio.to_thread(eventually, lambda: len(os.listdir(here)) == 2)
            if how == "the source fails":
                raise OSError("the disk")
            if how == "only the input ends":
                pod.only().process.stdin.close()
                await asyncio.to_thread(
                    eventually, lambda: pod.processes and next(iter(pod.processes.values())).ending
                )
            writing.cancel()
            await asyncio.Event().wait()

        if how == "only the input ends":
            pod.on("start", None, 403)  # as if the client had gone before it could commit
        writing = asyncio.create_task(box.as_async().files.write("f", pieces()))
        await writing

    with pytest.raises((OSError, asyncio.CancelledError, sandgate.Forbidden)):
        asyncio.run(scenario())

    assert (here / "f").read_text() == "old"
    assert how == "only the input ends" or os.listdir(here) == ["f"]


def test_a_refusal_names_the_rule_of_the_path_that_was_asked_for(files, pod):
    pod.denials = [
        commands.Denial(
            path="/w/.env", operation="lookup", rule="/w/**/.env", access="deny", layer="template"
        ),
        commands.Denial(path="/w/other", operation="create", layer="sandbox"),
    ]

    with pytest.raises(
        PermissionError, match=r"the template's rule /w/\*\*/.env \(deny\) refuses lookup"
    ) as raised:
        files.read(".env")

    assert list(raised.value.denials) == pod.denials


def test_a_read_with_a_gap_is_an_error(files, pod):
    files.write("f", "whole")
    pod.kept_from = 1

    with pytest.raises(sandgate.Error, match="dropped"):
        files.read("f")


def to_the_second(root):
    return {
        name: (mode, mtime // 10**9, content) for name, (mode, mtime, content) in trees.describe(root).items()
    }


def test_a_tree_comes_back_the_same(files, here, tmp_path):
    source = trees.awkward(tmp_path / "source")
    for number, each in enumerate(sorted(source.rglob("*"))):
        if not each.is_symlink():
            os.utime(each, (0, 1_000_000 + number))
    os.mkfifo(source / "fifo")

    sent = files.upload(source, "deep/tree")
    os.link(here / "deep/tree/é", here / "deep/tree/hard")
    os.mkfifo(here / "deep/tree/fifo")
    files.download("deep/tree", tmp_path / "back")

    assert (tmp_path / "back/hard").read_bytes() == "é".encode()
    # The busybox tar gives a symlink the time at which it is made.
    ignored = {".", "fifo", "hard", "near", "far", "dangling"}
    back, original = to_the_second(tmp_path / "back"), to_the_second(source)
    assert {name: back[name] for name in back.keys() - ignored} == {
        name: original[name] for name in original.keys() - ignored
    }
    assert [back[name][2] for name in ("near", "far", "dangling")] == ["a/b", "/etc/passwd", "../\udcfe"]
    assert (sent.files, "fifo" in back) == (14, False)


def test_a_directory_is_merged_and_a_file_goes_onto_or_into_its_target(files, here, tmp_path):
    (tmp_path / "src").mkdir(mode=0o700)
    (tmp_path / "src/f").write_text("x")
    (here / "old").mkdir(mode=0o755)

    for source, target in (
        ("src", "old"),
        ("src", "old"),
        ("src/f", "named"),
        ("src/f", "new/"),
        ("src/f", "."),
    ):
        files.upload(tmp_path / source, target)
    files.download("old", tmp_path / "src")
    files.download("named", tmp_path / "src")

    assert [each.path for each in files.list(recursive=True)] == [
        "f",
        "named",
        "new",
        "new/f",
        "old",
        "old/f",
    ]
    assert (files.stat("old").mode, sorted(os.listdir(tmp_path / "src"))) == (0o755, ["f", "named"])


def test_an_upload_goes_on_past_a_file_that_fails(files, here, tmp_path):
    (tmp_path / "src").mkdir()
    for name in "abcde":
        (tmp_path / "src" / name).write_text(name)
    (here / "c/in-the-way").mkdir(parents=True)

    with pytest.raises(IsADirectoryError, match=r"cannot write s:\./c") as raised:
        files.upload(tmp_path / "src", ".")

    assert [each.name for each in files.list() if not each.is_directory] == list("abde")
    assert raised.value.__notes__ == ["1 could not be copied, and 4 were."]


def member(name, data=b"", **attributes):
    info = tarfile.TarInfo(name)
    info.size = len(data)
    for key, value in attributes.items():
        setattr(info, key, value)
    return info.tobuf(tarfile.GNU_FORMAT) + data + bytes(-len(data) % 512)


@pytest.fixture
def outside(tmp_path):
    (tmp_path / "outside").mkdir()
    (tmp_path / "outside/f").write_text("mine")
    before = trees.describe(tmp_path / "outside")
    yield tmp_path / "outside"
    assert trees.describe(tmp_path / "outside") == before


@pytest.fixture
def download_tar(files, here, tmp_path, monkeypatch):
    """As if the workload had written to the command's output."""
    monkeypatch.setitem(scripts.SCRIPTS, "pack", 'cat "$1/forged"')

    def download(data):
        (here / "forged").write_bytes(data)
        return files.download(here, tmp_path / "target")

    return download


@pytest.mark.parametrize(
    "name", ["../outside/f", "./../outside/f", "./a/../../outside/f", "{}/f", "./door/f"]
)
def test_a_download_stays_inside_its_target(download_tar, outside, name):
    door = member("./door", type=tarfile.SYMTYPE, linkname=str(outside))

    with pytest.raises((sandgate.Error, NotADirectoryError)):
        download_tar(door + member(name.format(outside), b"theirs") + bytes(1024))


def test_a_download_replaces_a_local_symlink_and_sets_no_setuid(download_tar, outside, tmp_path):
    (tmp_path / "target").mkdir()
    (tmp_path / "target/f").symlink_to(outside / "f")

    download_tar(member("./f", b"theirs", mode=0o6755) + bytes(1024))

    assert (tmp_path / "target/f").lstat().st_mode == stat.S_IFREG | 0o755


@pytest.mark.parametrize(
    "data",
    [
        member("./f", b"x" * 2000)[:1500],
        member("./a") + b"x" * 512 + member("./b") + bytes(1024),
        member("././@LongLink", b"n" * (2 << 20), type=tarfile.GNUTYPE_LONGNAME)
        + member("./f")
        + bytes(1024),
        b"",
    ],
    ids=["short file", "damaged header", "endless name", "nothing"],
)
def test_a_garbled_download_is_never_called_whole(download_tar, tmp_path, data):
    with pytest.raises(sandgate.Error, match="garbled"):
        download_tar(data)

    assert set(os.listdir(tmp_path / "target")) <= {"a"}


@settings(max_examples=200, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    st.lists(
        st.sampled_from([b"/sep/", b"81a4 1 2 3 4 ./n", b"a1ff ", b"-", b" ", b"\n"]) | st.binary(max_size=4)
    )
)
def test_a_garbled_listing_is_an_error_and_no_crash(pieces):
    try:
        for each in workspace._entries(b"".join(pieces), "/sep/"):
            each.info()
    except sandgate.Error as error:
        assert error.reason == "BadAnswer"  # noqa: PT017


def test_cp_takes_both_ways_and_streams(files, sandgate, here, tmp_path):
    (tmp_path / "src").mkdir()
    (tmp_path / "src/f").write_text("x")

    assert sandgate("cp", str(tmp_path / "src"), "s:").stdout == "1 file (1 B) copied to s:./src\n"
    sandgate("cp", "s:src", f"s:{here}/src/f", str(tmp_path / "out") + "/")

    assert sorted(os.listdir(tmp_path / "out")) == ["f", "src"]
    assert sandgate("cp", "s:src/f", "-").stdout == "x"
    assert sandgate("cp", "s:no", "-", status=1).stderr == "sandgate: s:./no: No such file or directory\n"
    for line, said in {"a b": "SANDBOX:PATH", "s:a s:b": "both ends", "s:a t:a .": "different"}.items():
        assert said in sandgate("cp", *line.split(), status=2).stderr


def test_write_takes_an_open_file(files):
    files.write("f", io.BytesIO(BIG))

    assert files.read("f") == BIG
