"""Tar streams in and out, friendly and hostile."""

import gzip
import io
import lzma
import os
import random
import tarfile

import pytest
from agent.support.file_service import member, members_of, tar_of

from sandgate import files

GOOD = member("good", b"fine")
LONG = "/".join(["long" * 30] * 4)


def header(name, **fields):
    return member(name, **fields)[0].tobuf(tarfile.GNU_FORMAT)


@pytest.mark.parametrize("options", [{}, {"mode": "w:gz"}, {"format": tarfile.GNU_FORMAT}])
def test_a_tree_comes_out_as_it_went_in(agent, api, options):
    big, odd = os.urandom((2 << 20) + 1), os.fsdecode(b"odd\n\xff")
    packed = tar_of(
        member("./d", type=tarfile.DIRTYPE, mode=0o2750, mtime=100),
        member("./d/big", big, mode=0o755, mtime=200, uid=42),
        member("./d/empty", mtime=-5),
        member("d/link", type=tarfile.SYMTYPE, linkname=f"/{LONG}"),
        member("hard", type=tarfile.LNKTYPE, linkname="./d/big"),
        member(LONG, b"deep"),
        member(odd, b"odd"),
        **options,
    )
    assert api.ok("PUT", "tar", "/in", packed).json == {"files": 6, "bytes": len(big) + 7}
    out = members_of(api.ok("GET", "tar", "/in").body)
    assert [f"/in/{name}".replace("\udcff", "\ufffd") for name in out] == api.names("/in")
    contents = {name: content for name, (_, content) in out.items() if content is not None}
    assert contents == {"d/big": big, "d/empty": b"", "hard": big, LONG: b"deep", odd: b"odd"}
    described = [
        (out[name][0].mode, out[name][0].mtime, out[name][0].uid) for name in ("d", "d/big", "d/empty")
    ]
    assert described == [(0o2750, 100, 1000), (0o755, 200, 1000), (0o644, -5, 1000)]
    assert (out["d/link"][0].linkname, agent.faults()) == (f"/{LONG}", [])
    assert list(members_of(api.ok("GET", "tar", "/in", after="d/big").body)) == list(out)[2:]


@pytest.mark.parametrize("time_ns", [1_700_000_000_000_000_001, -1_500_000_000])
def test_nanoseconds_survive_a_tar(api, time_ns):
    api.write("/from/file", mtimeNs=time_ns)
    api.ok("PUT", "tar", "/to", api.ok("GET", "tar", "/from").body)
    assert api.stat("/to/file")["mtimeNs"] == time_ns


def test_more_files_than_a_batch_go_in_come_out_and_are_removed(agent, api):
    made = {f"{number % 7}/{number % 3}/{number}": b"%d" % number for number in range(1000)}
    api.ok("PUT", "tar", "/in", tar_of(*(member(name, content) for name, content in made.items())))
    out = members_of(api.ok("GET", "tar", "/in").body)
    assert {name: content for name, (_, content) in out.items() if content} == made
    api.ok("DELETE", "files", "/in", recursive="true", ifMatch=api.stat("/in")["etag"])
    assert (api.names(), agent.stored().used_bytes) == ([], 0)


HOSTILE = {
    "absolute": (member("/etc/bad"), "absolute"),
    "dots": (member("a/../../bad"), "`..`"),
    "long name": (member("bad" + "d" * 253), "the limit is 255"),
    "NUL": (member("x", pax_headers={"path": "bad\0x"}), "NUL"),
    "through a symlink": (member("link/bad"), "is a symlink"),
    "link outward": (member("bad", type=tarfile.LNKTYPE, linkname="../secret"), "`..`"),
    "absolute link": (member("bad", type=tarfile.LNKTYPE, linkname="/secret"), "absolute"),
    "link through a symlink": (member("bad", type=tarfile.LNKTYPE, linkname="link/secret"), "is a symlink"),
    "link to an older file": (member("bad", type=tarfile.LNKTYPE, linkname="older"), "earlier file"),
    "device": (member("bad", type=tarfile.CHRTYPE), "a device"),
    "FIFO": (member("bad", type=tarfile.FIFOTYPE), "a FIFO"),
    "setuid": (member("bad", mode=0o4755), "setuid"),
    "setgid": (member("bad", mode=0o2755), "setgid"),
    "old sparse": (member("bad", type=tarfile.GNUTYPE_SPARSE), "sparse"),
    "pax sparse": (
        member("x", pax_headers={"GNU.sparse.name": "bad", "GNU.sparse.size": "9" * 15}),
        "sparse",
    ),
}


@pytest.mark.parametrize(("entry", "says"), HOSTILE.values(), ids=HOSTILE)
def test_a_hostile_entry_is_refused_by_name_and_ends_the_tar(agent, api, entry, says):
    api.write("/secret")
    api.write("/in/older")
    packed = tar_of(member("link", type=tarfile.SYMTYPE, linkname=".."), entry, GOOD)
    message = agent.client("/in")("PUT", "tar", "/", packed).refusal(400)
    assert says in message
    assert "bad" in message
    assert api.names() == ["/in", "/in/link", "/in/older", "/secret"]


BROKEN = {
    "empty": (b"", "is empty"),
    "text": (b"hello\n" * 200, "is no tar"),
    "xz": (lzma.compress(tar_of(GOOD)), "is xz"),
    "huge pax": (header("x", type=tarfile.XHDTYPE, size=1 << 40), "the limit is 262144"),
    "huge GNU": (header("x", type=tarfile.GNUTYPE_LONGNAME, size=1 << 30), "the limit is 262144"),
    "endless headers": (header("x", type=tarfile.XGLTYPE) * 100, "the limit is 4"),
    "negative size": (header("x", size=-1), "a size of -1"),
    "bad pax": (header("x", type=tarfile.XHDTYPE, size=6) + b"0 a=b\n".ljust(512, b"\0"), "not valid"),
    "cut in a file": (header("file", size=5 << 20) + bytes(3 << 20), "'file', the tar is cut short"),
    "no end": (header("other"), "cut short"),
    "two tars": (tar_of(GOOD) * 2, "one tar at a time"),
    "cut gzip": (gzip.compress(tar_of(GOOD))[:-4], "gzip stream is cut short"),
    "bomb of padding": (gzip.compress(bytes(20 << 20), 1), "padded past the limit"),
}


@pytest.mark.parametrize(("body", "says"), BROKEN.values(), ids=BROKEN)
def test_a_broken_tar_is_refused_and_leaves_the_old_file(agent, api, body, says):
    api.write("/file", b"old")
    assert says in api("PUT", "tar", "/", body).refusal(400)
    agent.give_way()
    assert api.read("/file") == b"old"
    assert agent.stored().used_bytes < 10


def test_a_tar_with_too_many_entries_is_refused(api, monkeypatch):
    monkeypatch.setattr(files, "MAX_TAR_ENTRIES", 2)
    packed = tar_of(member("1"), member("2"), member("3"))
    assert "'3' is past the limit of 2 entries" in api("PUT", "tar", "/", packed).refusal(400)


def test_gzip_members_are_one_stream(api):
    plain = tar_of(member("file", os.urandom(5000)))
    body = gzip.compress(plain[:700]) + gzip.compress(plain[700:]) + bytes(100)
    assert api.ok("PUT", "tar", "/", io.BytesIO(body)).json == {"files": 1, "bytes": 5000}


def test_a_mangled_header_never_fails_the_agent(api):
    rng, codes = random.Random(1), set()
    whole = tar_of(member(LONG, b"x", mtime=1.5), member("s", type=tarfile.SYMTYPE, linkname="t"), GOOD)
    headers = [at for at in range(0, len(whole), 512) if whole[at + 257 : at + 262] == b"ustar"]
    for turn in range(150):
        body, at = bytearray(whole), rng.choice(headers)
        for _ in range(3):
            body[at + rng.choice([*range(4), *range(100, 160), *range(512, 530)])] = rng.choice(
                b"\0\x80\xff/.01257xgLK ="
            )
        body[at + 148 : at + 156] = b"%06o\0 " % (sum(body[at : at + 148] + body[at + 156 : at + 512]) + 256)
        codes.add(api("PUT", "tar", f"/{turn}", bytes(body)).code)
    assert {200, 400} <= codes <= {200, 400, 409, 507}
