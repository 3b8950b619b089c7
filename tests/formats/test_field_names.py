"""Stored objects whose names in the code are not those in their bytes, or that v1/ has no example of."""

import msgspec
import pytest

from sandgate import checkpoints, stamps
from sandgate_agent.drive.format import head
from sandgate_agent.drive.history import ancestry, checkpoint_slots, gc_barrier, marks, snapshots
from sandgate_agent.drive.journal import state_directory
from sandgate_agent.node.api.changes import marking
from sandgate_agent.node.commands import saved_command, workspace_log
from sandgate_agent.node.pods import command_exits, pod_state

COMMIT = b'{"root":"cm9vdA==","next_inode":2,"inodes":1,"used_bytes":3,"time_ns":4,"epoch":5,"segment":6}'
STATE = b'{"drive":"project","born":1,"commit":%b}' % COMMIT
SHARING = b'{"owner":"ada","mode":"Private","users":[],"groups":[],"confirmed":""}'

# The JSON inside each envelope, as version 1 wrote it. Never edit these.
BODIES = {
    head.Head: (
        b'{"revision":7,"epoch":5,"sweep":2,"drive":{"born":1,"record":{"uid":"uid-1","owner":"ada",'
        b'"permissions":[{"mode":"read"}]},"commit":{"root":"cm9vdA==","next_inode":2,"inodes":1,'
        b'"used_bytes":3,"time_ns":4,"epoch":5,"segment":6},"restored":"token"},"writer":{"token":"new",'
        b'"holder":"node b"},"ousted":[{"claim":{"token":"old","holder":"node a"},"epoch":4,'
        b'"drive":{"born":1,"record":{"uid":"uid-1","owner":"ada","permissions":[{"mode":"read"}]},'
        b'"commit":{"root":"cm9vdA==","next_inode":2,"inodes":1,"used_bytes":3,"time_ns":4,"epoch":5,'
        b'"segment":6},"restored":"token"},"fenced_ns":8}],"trashed":{"born":1,"record":{"uid":"uid-1",'
        b'"owner":"ada","permissions":[{"mode":"read"}]},"commit":{"root":"cm9vdA==","next_inode":2,'
        b'"inodes":1,"used_bytes":3,"time_ns":4,"epoch":5,"segment":6},"deleted_ns":9,"restored":null},'
        b'"expired":1}'
    ),
    snapshots.Slot: (
        b'{"revision":2,"snapshot":{"name":"one","drive":"project","born":1,"uid":null,'
        b'"record":{"uid":"uid-1","owner":"ada","permissions":[{"mode":"read"}]},'
        b'"commit":{"root":"cm9vdA==","next_inode":2,"inodes":1,"used_bytes":3,"time_ns":4,"epoch":5,'
        b'"segment":6},"taken_ns":9},"ticket":null}'
    ),
    gc_barrier.Barrier: (b'{"revision":3,"turn":1,"collector":"token","marking":true,"copied":["cm9vdA=="]}'),
    checkpoint_slots.Slot: (b'{"revision":2,"ticket":"dGlja2V0","kept":["cm9vdA=="],"parts":null}'),
    state_directory.SyncPoint: (b'{"boot":"boot","segment":2,"length":90}'),
    saved_command.SavedCommand: (
        b'{"version":1,"status":{"kind":"Command","id":"a","workspace":"dev","user":"ada","args":["ls"],'
        b'"argsCut":false,"shell":true,"cwd":"/w","label":"file","detached":true,"started":2.5,'
        b'"ending":"Exited","exitCode":1,"duration":0.5,"denials":[{"path":"/w/.env","operation":"lookup",'
        b'"rule":"/w/.env","access":"deny","layer":"sandbox"}],"denialsCut":false,"stdoutBytes":0,'
        b'"stderrBytes":0},"person":{"name":"ada","groups":["ops"]},"audiences":[{"sharing":{"owner":"ada",'
        b'"mode":"Private","users":[],"groups":[],"confirmed":""},"restricted":true}],'
        b'"slot":{"name":"0f","directory":"/d","cgroup_path":"/c","is_v1":true},"started":1.5,'
        b'"time_limit":9.5,"input_ended":true,"input_bytes":3,"killing":"Killed"}'
    ),
    marks.Marks: (
        b'{"revision":2,"sweep":1,"starts":[{"number":0,"name":null,"time_ns":7,"states":[%b],"request":"",'
        b'"undoes":null,"note":null}],"marks":[{"number":1,"name":"before","time_ns":8,"states":[%b],'
        b'"request":"r","undoes":0,"note":{"user":"ada"}}]}' % (STATE, STATE)
    ),
    marking._Note: b'{"user":"ada","sharing":%b,"restricted":["ledger"]}' % SHARING,
    ancestry.Ancestry: (
        b'{"revision":2,"sweep":1,"source":["project",1],"ancestors":[%b],"merges":[{"common":%b,'
        b'"time_ns":8,"request":"r","changes":3,"snapshot":"before"}]}' % (STATE, STATE)
    ),
    checkpoints.Part: (
        b'{"restricted":false,"setUp":false,"paths":["/w"],"image":null,"tag":"python:3",'
        b'"home":{"path":"/home/a","uid":1,"gid":2},"homeOnly":true}'
    ),
    state_directory.Base: b'{"epoch":5,"commit":%b,"fenced":false,"replacing":true}' % COMMIT,
    pod_state.UnfinishedUndo: (
        b'{"attempt":{"person":{"name":"ada","groups":[]},"admin":false,"operation":"undo","workspace":null},'
        b'"request":{"only":["/w/src"],"id":"r","mark":"1"},"drives":["project"]}'
    ),
    command_exits.Exits: b'{"count":4,"last_code":3,"last_time":1.5,"failures_in_a_row":2}',
    workspace_log.Part: (
        b'{"offset":3,"audiences":[{"sharing":{"owner":"ada","mode":"Shared","users":[],"groups":[],'
        b'"confirmed":""},"restricted":false}]}'
    ),
}


# With the fields that came after the objects in v1/ were recorded.
STAMPS = {
    stamps.Origin: (
        b'{"version":1,"creator":"ada","groups":[],"created":"2030-01-01T00:00:00+00:00","labels":{},'
        b'"templateVersion":"7","policyVersion":null,"sourceUid":"uid-1","sourceRestore":"token"}'
    ),
    stamps.Draft: (
        b'{"version":1,"sandbox":"s","sandboxUid":"uid-1","mountPoint":"/w","source":"project",'
        b'"sourceUid":"uid-2","sourceOwner":"ada","path":"/","guard":{"sharing":%b,"restricted":{},'
        b'"labels":{}},"ended":9}' % SHARING
    ),
    stamps.Placement: (
        b'{"version":1,"pod":{"name":"p","uid":"u","drives":{},"node":"n","warm":false,"images":{},'
        b'"tags":{"dev":"python:3"},'
        b'"retiring":"why","fate":"Paused","never_ran":true},"podsMade":2,"lastMade":3,'
        b'"lastReplacement":"why","changesLost":true,"cold":false,"awakeSince":4,"checkpoint":null,'
        b'"held":false,"forked":true,"restored":"token","dropped":true,'
        b'"upgrade":{"token":"1","state":"RolledBack","snapshot":"before","message":"why"}}'
    ),
}


@pytest.mark.parametrize("kind", STAMPS)
def test_a_stamp_is_written_back_as_it_was_read(kind):
    stamp = stamps.read({"key": STAMPS[kind].decode()}, "key", kind)

    assert msgspec.json.decode(stamp.encode()) == msgspec.json.decode(STAMPS[kind])


@pytest.mark.parametrize("kind", BODIES, ids=lambda kind: f"{kind.__module__}.{kind.__name__}")
def test_an_object_is_written_back_exactly_as_it_was_read(kind):
    written = msgspec.json.encode(msgspec.json.decode(BODIES[kind], type=kind))

    # A denial has had this field since egress by name. Earlier releases ignore it.
    assert written.replace(b',"reason":null', b"") == BODIES[kind]


def test_a_head_gives_its_metadata_and_its_fenced_writers():
    found = msgspec.json.decode(BODIES[head.Head], type=head.Head)

    assert found.drive.metadata.owner == found.trashed.metadata.owner == "ada"
    assert [each.claim.holder for each in found.fenced] == ["node a"]


def test_a_snapshot_gives_its_sandboxs_path_rules():
    packed = "eJyLrlZKKcosS1WyUkpR0lHKzS/NKwnIz8wrAQrolwNFEpNzipWsomNrYwExdA3H"
    others = dict.fromkeys(("sandbox", "sandbox_uid", "template", "checkpoint", "guard"))

    (mount,) = stamps.Copy(**others, packed_mounts=packed).mounts()

    assert mount.to_json() == {"drive": "d", "mountPoint": "/w", "acls": []}
