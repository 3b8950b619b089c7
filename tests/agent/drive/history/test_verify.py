import random

import pytest
from agent.support import engine
from agent.support.engine import NAME, ROOT, put
from msgspec.structs import replace

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import packs, rows
from sandgate_agent.drive.history import verify
from sandgate_agent.drive.transfer import blobs, uncached
from sandgate_agent.drive.tree import commits
from sandgate_agent.drive.tree.view import View

FOLDER, INNER, FILE = 2, 3, 4
DATA = random.Random(0).randbytes(rows.CHUNK + 5)


@pytest.fixture
def filled(history):
    drive = history.open()
    drive.make(ROOT, b"folder", engine.DIRECTORY)
    drive.make(FOLDER, b"inner", engine.DIRECTORY)
    put(drive, b"file", DATA, FOLDER)
    drive.link(FILE, ROOT, b"alias")
    drive.setxattr(FILE, b"user.a", b"b")
    drive.hold(put(drive, b"open", b"x"))
    drive.unlink(ROOT, b"open")
    drive.flush()
    return drive


def faults(history):
    return verify.drive(*history.at, NAME).faults


def damage(history, ref):
    location = packs.parse_ref(ref)
    key = history.location.pack_key(location.pack)
    data = bytearray(history.store.get(key).data)
    data[location.offset + location.length // 2] ^= 0x40
    history.store.put(key, bytes(data))


def view_of(history):
    return View(
        blobs.BlobSource(history.location, None), history.location.read_live_drive().commit, wait=True
    )


def edit(history, edits, **totals):
    commit = history.location.read_live_drive().commit
    root = commits._upload_pages(blobs.BlobSource(history.location, None), commit.root, edits, [])
    commit = replace(commit, root=root, **totals)
    history.location.update_head(lambda old: replace(old, drive=replace(old.drive, commit=commit)))


def test_a_sound_drive_is_counted_and_left_as_it_was(history, filled):
    before = dict(history.store.inner.objects)
    assert verify.drive(*history.at, NAME) == verify.Verdict(files=2, bytes=len(DATA) + 1, faults=[])
    assert history.store.inner.objects == before


def test_damaged_data_is_named_by_a_path_that_is_safe_to_print(history, filled):
    filled.rename(FOLDER, b"file", FOLDER, "é\n\x1b[2J\u202e\\".encode() + b"\xff")
    filled.flush()
    damage(history, view_of(history).stored_chunk(FILE, 1).ref)
    (fault,) = faults(history)
    assert fault.startswith(r"/folder/é\n\x1b[2J\u202e\\\xff: namespaces/team/packs/")


def test_the_list_of_faults_is_bounded(history, filled):
    for number in range(verify.MAX_FAULTS + 7):
        ino = put(filled, b"%d" % number, b"the same")
    filled.flush()
    history.store.delete(
        history.location.pack_key(packs.parse_ref(view_of(history).stored_chunk(ino, 0).ref).pack)
    )
    assert faults(history)[verify.MAX_FAULTS :] == ["and 7 more"]


def test_the_walk_goes_on_past_a_damaged_page(history, filled):
    for number in range(2000):
        put(filled, b"%d" % number)
    filled.flush()
    damage(
        history,
        uncached.StoreReader(history.location)
        .page(history.location.read_live_drive().commit.root)
        .values[-3],
    )
    verdict = verify.drive(*history.at, NAME)
    assert 1500 < verdict.files < 2000
    assert "fails its hash" in verdict.faults[0]


def test_an_outage_is_not_damage(history, filled):
    def fail(method, key):
        if method == "get_range":
            raise errors.StoreUnavailable("down")

    history.store.before = fail
    with pytest.raises(errors.StoreUnavailable):
        faults(history)


def inode(ino, **changes):
    return lambda view: {rows.key(ino, rows.INODE): rows.encode(replace(view.inode(ino), **changes))}


def without(key):
    return lambda view: {key: None}


@pytest.mark.parametrize(
    ("edits", "words"),
    [
        (inode(FILE, nlink=3), "/folder/file: its link count is 3"),
        (inode(FOLDER, nlink=2), "/folder: its link count is 2"),
        (inode(FILE, size=10), "chunk 0 lies outside it"),
        (inode(FOLDER, size=9), "its size disagree"),
        (inode(FOLDER, parent=INNER), "cannot be reached from the root"),
        (without(rows.key(FILE, rows.INODE)), "leads nowhere"),
        (without(rows.key(ROOT, rows.ENTRY) + b"alias"), "does not have it as b'alias'"),
        (without(rows.link_key(FILE, ROOT, b"alias")), "does not have that name"),
        (without(rows.numbered_key(FOLDER, rows.SLOT, 3)), "not in its listing"),
        (without(rows.numbered_key(FILE, rows.DATA, 1)), "not of the size recorded"),
        (without(rows.key(FILE, rows.XATTRS)), "not of the size recorded"),
        (without(rows.numbered_key(0, rows.ORPHAN, 5)), "list of unlinked files"),
        (lambda view: {rows.key(FILE, 9): rows.encode(rows.KeyOnly())}, "unknown kind"),
        (lambda view: {rows.key(FILE, rows.XATTRS): b"\x91\x63"}, "unknown kind"),
    ],
)
def test_rows_that_disagree_are_found(history, filled, edits, words):
    edit(history, edits(view_of(history)))
    assert words in "\n".join(faults(history))
    if words == "unknown kind":
        with pytest.raises(errors.Damaged, match=words):
            history.collect()


def test_wrong_totals_are_found(history, filled):
    edit(history, {}, used_bytes=1)
    assert faults(history) == ["/: the commit's totals are not those of its files"]
