"""A worker reads the resume log of an earlier release.

resume_entries_v1.hex has one entry a line, as commit 05a3f3d encoded it. Never edit it.
"""

import contextlib
import os
import pathlib

import pytest

from sandgate.rules.types import Layer, Rule
from sandgate_agent.audit.record import repeat_counts
from sandgate_agent.fuse.cache import inode_table
from sandgate_agent.protocol import messages, resume_log
from sandgate_agent.protocol import resume_entries as entries
from sandgate_agent.system import memfd_log
from sandgate_agent.vfs import tree

STORED = [
    bytes.fromhex(line)
    for line in pathlib.Path(__file__).with_name("resume_entries_v1.hex").read_text().split()
]
BUCKET = b"\x81!\x94\x02\xc2\x92\x01\xc4\x01a\xc0"
DRIVE = messages.DriveSpec(
    store_url="file:///s",
    namespace="n",
    name="d",
    state_dir="/j",
    cache_dir="/c",
    cache_limit=1,
    journal_limit=2,
    writable=True,
    holder="h",
    claimant=messages.Claimant(drive_uid="u", labels={"a": "b"}),
)
DATA = messages.DataVolume(
    directory="w", mount_path="/w", drive=DRIVE, layers=(Layer("sandbox", (Rule("/w/**", "ro"),)),)
)
SECRET = entries.SecretsNode(
    inode=tree.bare_inode(7, 0o100444, size=1, time_ns=3), path=(b"t",), content=b"x"
)
REQUEST = entries.SavedRequest(
    opcode=16, unique=9, ino=5, uid=1000, gid=1001, pid=77, body=b"body", data=b"data"
)
EXPECTED = [
    entries.InodeCached(ino=5, parent=1, name=b"a", directory=False, linked=True),
    entries.NameAdded(ino=5, parent=1, name=b"a"),
    entries.NameRemoved(ino=5, parent=1, name=b"a"),
    entries.HardLinked(ino=5),
    entries.InodeForgotten(ino=5, lookups=2),
    entries.InodeBucket(key=1, packed=BUCKET),
    entries.MissCached(parent=1, name=b"a"),
    entries.MissesAged(),
    entries.MissesDropped(parent=1),
    entries.StaleName(parent=1, name=b"a", pending=True),
    entries.HandleOpened(handle=9, ino=5, directory=False, writing=True, uid=1000, pid=77),
    entries.HandleClosed(handle=9),
    entries.LastPath(slot=1, number=5, path=b"/w/a"),
    entries.VolumeState(
        slot=1, directory="w", ino_base=1 << 50, spec=DATA, needs_recheck=True, closing=(DRIVE,)
    ),
    entries.VolumeState(
        slot=2, directory="run", ino_base=2 << 50, spec=messages.RunVolume(directory="run"), nodes=(SECRET,)
    ),
    entries.KernelInit(entries.SavedInitOffer(unique=2, minor=38, read_ahead=4096, flags=1 << 39)),
    entries.UnansweredRequests([REQUEST]),
    repeat_counts.RepeatCount(index=0, count=3, fields={"path": "/a"}),
    repeat_counts.RepeatCountsWritten(),
]


@pytest.fixture
def memfd():
    with (
        open(os.memfd_create("resume-log"), "rb") as file,
        contextlib.closing(memfd_log.MemfdLog(file.fileno())) as log,
    ):
        log.words[0] = 1  # the version
        yield log


def test_every_entry_of_version_1_is_replayed(memfd):
    for entry in STORED:
        memfd.append(entry)
    log, replayed = resume_log.ResumeLog(memfd), []
    log.replay(replayed.append)
    assert (log.is_inherited, replayed, list(log.applied_requests)) == (True, EXPECTED, [9])


@pytest.mark.parametrize(("journal_end", "applied"), [((4, 100), []), ((4, 101), [9])])
def test_the_header_words_of_version_1_are_understood(memfd, journal_end, applied):
    # Serving; slot 2 has an unseen change; request 9 was about to append to slot 3's segment 4, at 100.
    for index, word in enumerate([1, 1 << 2, 9, 3, 4, 100], start=1):
        memfd.words[index] = word
    log = resume_log.ResumeLog(memfd)
    log.resolve_pending_request(3, journal_end)
    assert (log.serving, log.has_unseen_change(2), log.has_unseen_change(3)) == (True, True, False)
    assert list(log.applied_requests) == applied


def test_a_packed_bucket_of_version_1_is_loaded():
    table = inode_table.InodeTable()
    table.load(1, BUCKET)
    assert table.get(33) == inode_table.CachedInode(lookups=2, directory=False, name=(1, b"a"))
