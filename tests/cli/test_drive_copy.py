"""`drive cp`: what it keeps, where things go, and how it resumes."""

import json
import os
import pathlib

import pytest
import trees

from sandgate.client._drive_files import pace, reading, remote

HERE = pathlib.Path()
BIG = os.urandom(3 << 20)


@pytest.fixture(autouse=True)
def _small_steps(drive, monkeypatch):
    monkeypatch.setattr(pace, "MOST", 512 << 10)
    monkeypatch.setattr(reading, "RANGE_BYTES", 1 << 20)


@pytest.fixture
def cp(sandgate):
    return lambda *arguments, **options: sandgate("drive", "cp", *arguments, **options)


def many(count=100):
    for number in range(count):
        file = HERE / f"src/{number % 7}/{number}"
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(str(number))
    return HERE / "src"


@pytest.mark.parametrize("page", [3, 1000])
def test_a_tree_comes_back_the_same(cp, monkeypatch, page):
    monkeypatch.setattr(remote, "PAGE", page)
    source = trees.awkward(HERE / "src")

    cp("src", "d:/tree")
    cp("d:/tree", "back")

    assert trees.describe(HERE / "back") == trees.describe(source)


def test_small_files_travel_many_to_a_request(cp, drive):
    many()

    cp("src", "d:")
    cp("d:/src", "back")

    assert len(drive.asked("PUT tar")) <= 5
    assert len(drive.asked("GET tar")) == 1
    assert not drive.asked("PUT files") + drive.asked("GET files")


@pytest.mark.parametrize(
    ("sources", "target", "options", "made"),
    [
        ("dir", "new", "", "new/f"),
        ("dir", "new/", "", "new/f"),
        ("dir", "old", "", "old/dir/f"),
        ("dir/", "old", "-r", "old/dir/f"),
        ("dir/.", "old", "", "old/f"),
        ("dir", "old", "-T", "old/f"),
        ("dir/f", "old", "", "old/f"),
        ("dir/f", "new/er", "", "new/er"),
        ("dir/f", "new/", "", "new/f"),
        ("dir dir/f", "old", "", "old/dir/f old/f"),
    ],
)
def test_targets_follow_the_rules_of_cp_both_ways(cp, drive, sources, target, options, made):
    for directory in ("dir", "out/old"):
        (HERE / directory).mkdir(parents=True, mode=0o700)
    (HERE / "dir/f").touch()
    drive.put("/dir/f")
    drive.put("/out/old", type="directory", mode=0o711)

    cp(*options.split(), *sources.split(), f"d:/out/{target}")
    cp(*options.split(), *(f"d:/{each}" for each in sources.split()), f"out/{target}")

    there = {path.decode()[1:] for path, node in drive.nodes.items() if node.type == "file"} - {"dir/f"}
    here = {str(path) for path in HERE.glob("out/**/*") if path.is_file()}
    assert there == here == {f"out/{each}" for each in made.split()}
    assert (drive.nodes[b"/out/old"].mode, (HERE / "out/old").stat().st_mode & 0o777) == (0o711, 0o700)


@pytest.mark.parametrize("data", [b"", b"\r\n\xff", BIG[: pace.FIRST], BIG], ids=len)
def test_dash_is_standard_input_and_output(cp, drive, data):
    drive.on("PUT upload", "lost", after=1)
    drive.on("PUT upload", 503, after=3)

    cp("-", "d:/f", stdin=data)

    assert cp("d:/f", "-").stdout_bytes == data


@pytest.mark.parametrize("fault", [503, 504, "lost", "cut"])
def test_a_copy_rides_out_failures_of_every_request(cp, drive, fault):
    source = trees.awkward(many())
    for request in ("PUT tar", "PUT upload", "GET upload", "GET tar", "GET files", "GET list"):
        drive.on(request, fault)
        drive.on(request, fault, after=2, times=2)

    assert "trying again" in cp("src", "d:/tree").stderr
    assert "trying again" in cp("d:/tree", "back").stderr

    assert trees.describe(HERE / "back") == trees.describe(source)


def test_a_lost_answer_to_the_last_piece_does_not_start_it_over(cp, drive):
    (HERE / "f").write_bytes(BIG)
    drive.on("PUT upload", lambda: "lost" if "last" in drive.log[-1].query else None, times=100)

    cp("f", "d:")

    assert drive.nodes[b"/f"].data == BIG
    assert sum(len(each.body) for each in drive.log) == len(BIG)


def test_a_piece_that_arrives_late_is_not_added_twice(cp, drive):
    (HERE / "f").write_bytes(BIG)

    def arrive():
        (held,) = drive.uploads.values()
        held += BIG[len(held) :][:1000]

    drive.on("PUT upload", arrive, after=1)
    cp("f", "d:")

    assert drive.nodes[b"/f"].data == BIG


def test_an_interrupted_upload_leaves_the_old_file_and_resumes(cp, drive):
    (HERE / "f").write_bytes(BIG)
    drive.put("/f", b"old")
    drive.on("PUT upload", 507, after=3)

    assert "Run the same command again" in cp("f", "d:/f", status=1).stderr
    assert drive.nodes[b"/f"].data == b"old"
    (arrived,) = map(len, drive.uploads.values())
    drive.mend()
    said = json.loads(cp("f", "d:/f", "-o", "json").stdout)

    assert drive.nodes[b"/f"].data == BIG
    assert sum(len(each.body) for each in drive.log) == said["bytes"] == len(BIG) - arrived


def test_an_interrupted_download_leaves_the_old_file_and_resumes(cp, drive):
    (HERE / "f").write_bytes(b"old")
    drive.put("/f", BIG)
    drive.on("GET files", 500, after=2)

    cp("d:/f", "f", status=1)
    assert (HERE / "f").read_bytes() == b"old"
    drive.mend()
    cp("d:/f", "f")

    assert (os.listdir(), (HERE / "f").read_bytes()) == (["f"], BIG)
    assert len(drive.asked("GET files")) == 1


def test_a_second_run_finishes_a_tree_in_the_same_place(cp, drive, monkeypatch):
    monkeypatch.setattr(remote, "PAGE", 40)
    source = many()
    for request, arguments in {"PUT tar": ("src", "d:/tree"), "GET tar": ("d:/tree", "back")}.items():
        drive.mend()
        drive.on(request, 403, after=2)
        cp(*arguments, status=1)
        said = json.loads(cp(*arguments, "-o", "json").stdout)
        assert said["skippedFiles"] > 30
        assert said["files"] + said["skippedFiles"] == 100

    assert trees.describe(HERE / "back") == trees.describe(source)


def test_a_fresh_copy_trusts_size_and_mtime_only_if_asked(cp, drive):
    file = many(1) / "0/0"
    drive.put("/0/0", b"x", mtime=file.stat().st_mtime_ns, mode=file.stat().st_mode & 0o777)

    cp("--skip-same", "src/.", "d:")
    assert drive.nodes[b"/0/0"].data == b"x"
    cp("src/.", "d:")
    assert drive.nodes[b"/0/0"].data == b"0"


@pytest.mark.parametrize("between_runs", [False, True])
def test_an_upload_is_never_stitched_from_two_versions(cp, drive, between_runs):
    file = HERE / "f"
    file.write_bytes(BIG)

    def rewrite():
        before = file.stat()
        file.write_bytes(BIG[::-1])
        os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
        return 507 if between_runs else None

    drive.on("PUT upload", rewrite, after=2)
    if between_runs:
        cp("f", "d:", status=1)
    cp("f", "d:")

    assert drive.nodes[b"/f"].data == BIG[::-1]


@pytest.mark.parametrize("how", ["during", "between runs", "behind a proxy that drops If-Match"])
def test_a_download_is_never_stitched_from_two_versions(cp, drive, how):
    drive.put("/f", BIG)

    def rewrite():
        drive.put("/f", BIG[::-1])
        if "proxy" in how:
            del drive.log[-1].headers["If-Match"]
        return 500 if how == "between runs" else None

    drive.on("GET files", rewrite, after=1)
    if how == "between runs":
        cp("d:/f", ".", status=1)
    cp("d:/f", ".")

    assert (os.listdir(), (HERE / "f").read_bytes()) == (["f"], BIG[::-1])


def test_a_file_that_keeps_changing_is_reported_and_the_rest_is_copied(cp, drive):
    drive.put("/t/busy", BIG)
    drive.put("/t/calm", b"calm")
    drive.on("GET files", lambda: drive.put("/t/busy", BIG) and None, times=100)

    assert "d:/t/busy changed while it was read" in cp("d:/t", ".", status=1).stderr
    assert os.listdir("t") == ["calm"]


def test_changes_after_the_listing_are_fetched_afresh(cp, drive):
    for name in "abcde":
        drive.put(f"/t/{name}", b"old")

    def change():
        drive.put("/t/b", b"new", mtime=5)
        del drive.nodes[b"/t/e"]

    drive.on("GET tar", change)

    assert "d:/t/e was removed" in cp("d:/t", ".", status=1).stderr
    assert sorted(os.listdir("t")) == list("abcd")
    assert ((HERE / "t/b").read_bytes(), (HERE / "t/b").stat().st_mtime_ns) == (b"new", 5)


def test_a_damaged_file_does_not_keep_the_others_in(cp, drive):
    for name in "abcd":
        drive.put(f"/t/{name}", b"x")
    drive.on("GET tar", b"")
    drive.on("GET files", 500)

    assert "cannot read d:/t/a" in cp("d:/t", ".", status=1).stderr
    assert sorted(os.listdir("t")) == list("bcd")


def test_setuid_is_dropped_since_the_drive_would_refuse_it(cp, drive):
    (many(1) / "0/0").chmod(0o6755)

    cp("src", "d:")
    cp("src/0/0", "d:/alone")

    assert drive.nodes[b"/src/0/0"].mode == drive.nodes[b"/alone"].mode == 0o755


def test_a_fifo_is_left_out_and_never_opened(cp, drive):
    os.mkfifo(many(1) / "pipe")

    assert "left out" in cp("src", "d:").stderr
    assert b"/src/pipe" not in drive.nodes


def test_a_slow_download_hangs_up_and_asks_for_the_rest(cp, drive, monkeypatch):
    monkeypatch.setattr(reading, "REQUEST_SECONDS", -1)
    for name in "abc":
        drive.put(f"/t/{name}", BIG[:400_000])

    assert "warning" not in cp("d:/t", ".").stderr

    assert {file.read_bytes() for file in HERE.glob("t/*")} == {BIG[:400_000]}
    assert len(drive.asked("GET files")) > 3


@pytest.mark.parametrize("rate", [5e3, 1e5, 1e6, 1e9])
def test_pieces_stay_well_under_a_minute_on_any_link(rate):
    size, took = pace.FIRST, []
    for _ in range(12):
        took.append(0.3 + size / rate)
        size = pace.next_size(size, sent=size, seconds=took[-1])

    assert max(took) < 30
    assert size >= min(pace.MOST, 5 * rate)
