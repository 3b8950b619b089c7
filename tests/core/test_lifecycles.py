"""The decisions of the Sandbox's and the Drive's reconciles, with no cluster."""

import pytest
from msgspec.structs import replace

from sandgate import assignment, claims, conditions, drive_lifecycle, names, references, secrets, stamps
from sandgate import sandbox_lifecycle as lifecycle
from sandgate.checkpoints import Checkpoint, Part
from sandgate.entry import Sharing
from sandgate.models.drive import DriveStatus, Restore, Writer
from sandgate.models.sandbox import Sandbox
from sandgate.models.snapshot import DriveSnapshot
from sandgate.models.template import TemplateSpec
from sandgate.reasons import Blocked, Reason

SHARED, PRIVATE = Sharing(owner="alice"), Sharing(owner="alice", mode="Private")
ORIGIN = stamps.Origin(creator="alice", groups=(), created="2030-01-01T00:00:00+00:00", labels={})
POD = stamps.PlacedPod(name="p", uid="pod", drives={}, node="n", images={"dev": "i"})
RETIRED = replace(POD, retiring="Pod p is paused.", fate="Paused")
WRITER = Writer(sandbox="s", uid="uid", node="n", pod_uid="pod")


def checkpoint(of="pod", **fields):
    parts = {"dev": Part(restricted=False, set_up=True)}
    usual = {"taken": 0, "bytes": 0, "uploaded_bytes": 0, "workspaces": parts, "paths": (), "sharing": SHARED}
    return Checkpoint(id=f"{of}-1", **usual | fields)


def report(phase="Running", **fields):
    usual = {
        "namespace": "n",
        "pod_uid": "pod",
        "sandbox": "s",
        "sandbox_uid": "uid",
        "revision": 1,
        "digest": "",
    }
    usual |= {"has_run": True, "workspaces": {"dev": assignment.WorkspaceReport(phase=phase)}}
    return assignment.Report(**usual | fields)


def item(kind, spec, *, name="x", reason=None, origin=ORIGIN, status=None, **meta):
    ready = [{"type": "Ready", "status": "False", "reason": reason}] if reason else []
    meta = {"name": name, "uid": f"uid-{name}", "annotations": {stamps.ORIGIN: origin.encode()}} | meta
    status = {"conditions": ready} | (status or {})
    return {"apiVersion": names.API_VERSION, "kind": kind, "metadata": meta, "spec": spec, "status": status}


@pytest.mark.parametrize(
    ("placed", "last", "lost", "says"),
    [
        (RETIRED, checkpoint(final=True), False, None),
        (RETIRED, checkpoint(), True, "from the checkpoint of 1970"),
        (RETIRED, checkpoint("earlier", final=True), True, "are lost"),
        (RETIRED, None, True, "from its image"),
        (replace(RETIRED, never_ran=True), checkpoint("earlier", final=True), False, None),
        (replace(RETIRED, never_ran=True, fate="Replaced"), None, False, "Nothing had run"),
        (replace(RETIRED, fate="Replaced"), checkpoint(final=True), False, "checkpointed as it stopped"),
        (replace(RETIRED, fate="Restored"), checkpoint("earlier"), False, "Drives stay as they are"),
    ],
)
def test_a_loss_is_reported_exactly_when_there_can_be_one(placed, last, lost, says):
    after = lifecycle.after_pod(stamps.Placement(pod=placed, checkpoint=last), SHARED, {"dev": False})

    assert (after.pod, after.checkpoint, after.changes_lost) == (None, last, lost)
    assert after.last_replacement is None if says is None else says in after.last_replacement
    assert ("are lost" in lifecycle.paused(after).message) == lost


@pytest.mark.parametrize("fate", ["Paused", "Replaced", "Restored"])
def test_a_lost_write_cache_is_a_loss_even_with_a_last_checkpoint(fate):
    placed = replace(RETIRED, fate=fate, cache_lost=True)

    after = lifecycle.after_pod(
        stamps.Placement(pod=placed, checkpoint=checkpoint(final=True)), SHARED, {"dev": False}
    )

    assert after.changes_lost
    assert after.last_replacement.startswith(RETIRED.retiring)
    assert "unless fsynced" in after.last_replacement


def test_a_pod_that_never_ran_does_not_hide_the_loss_of_the_one_before():
    before = stamps.Placement(
        pod=replace(RETIRED, never_ran=True), changes_lost=True, last_replacement="Lost."
    )

    after = lifecycle.after_pod(before, SHARED, {})

    assert (after.changes_lost, after.last_replacement) == (True, "Lost.")
    assert lifecycle.never_ran(POD, report(has_run=False))
    assert not any(
        lifecycle.never_ran(POD, each) for each in (None, report(), report(has_run=False, lost="x"))
    )


def test_a_checkpoint_from_before_wider_access_waits_for_a_new_confirmation():
    placement = stamps.Placement(pod=RETIRED, checkpoint=checkpoint(sharing=PRIVATE))

    after = lifecycle.after_pod(placement, replace(SHARED, confirmed="old"), {"dev": False})

    assert after.held
    with pytest.raises(Blocked, match="access confirm"):
        lifecycle.require_released(after.checkpoint, replace(SHARED, confirmed="old"))
    for sharing in (replace(SHARED, confirmed="new"), replace(PRIVATE, confirmed="old")):
        lifecycle.require_released(after.checkpoint, sharing)


def test_only_a_pod_with_files_to_save_gets_the_long_grace_period():
    assert lifecycle.grace_seconds(lifecycle.ending(RETIRED, deleted=False), report()) > 86400
    assert lifecycle.grace_seconds(lifecycle.ending(RETIRED, deleted=True), report()) is None
    assert (
        lifecycle.grace_seconds(lifecycle.ending(replace(POD, fate="Restored"), deleted=False), report())
        is None
    )
    assert {lifecycle.grace_seconds("Replaced", each) for each in (None, report(lost="x"))} == {None}


def test_a_late_report_replaces_neither_a_newer_checkpoint_nor_a_restored_one():
    older, newer, restored = checkpoint(taken=1), checkpoint(taken=2), checkpoint("earlier", taken=9)

    assert lifecycle.latest(newer, older, POD) == lifecycle.latest(older, newer, POD) == newer
    assert lifecycle.latest(restored, older, POD) == older
    assert lifecycle.latest(restored, newer, replace(POD, fate="Restored")) == restored


@pytest.mark.parametrize(
    ("placement", "news", "deleted", "how"),
    [
        ({}, None, False, "wait"),
        ({"checkpoint": checkpoint()}, None, True, "stored"),
        ({"checkpoint": checkpoint(), "dropped": True}, None, True, "wait"),
        ({"checkpoint": checkpoint(), "held": True}, None, False, "wait"),
        ({"checkpoint": checkpoint(), "pod": replace(POD, node=None)}, None, False, "stored"),
        ({"checkpoint": checkpoint(), "pod": RETIRED}, report(), False, "wait"),
        ({"checkpoint": checkpoint(), "pod": POD}, report("Waiting", has_run=False), False, "take"),
        ({"pod": POD}, report("Waiting", has_run=False), True, "wait"),
        ({"pod": POD}, report("SettingUp"), False, "wait"),
        ({"pod": POD}, report("SettingUp"), True, "take"),
        ({"pod": POD}, report(), False, "take"),
    ],
)
def test_what_a_copy_gets(placement, news, deleted, how):
    sandbox = Sandbox.model_validate(item("Sandbox", {}, **{"deletionTimestamp": "now"} if deleted else {}))
    claim = claims.Stamped(sandbox, ORIGIN, TemplateSpec(), stamps.Placement(**placement))

    assert lifecycle.how_to_copy(claim, news, agent_answers=True) == how


@pytest.mark.parametrize(
    ("kind", "spec", "source_kind", "done"),
    [
        ("SandboxSnapshot", {"sandbox": "s"}, "Sandbox", {stamps.COPY: "{}"}),
        ("Sandbox", {"source": {"sandbox": "s"}}, "Sandbox", {stamps.PLACEMENT: '{"forked": true}'}),
        ("Sandbox", {"source": {"snapshot": "s"}}, "SandboxSnapshot", {stamps.PLACEMENT: '{"forked": true}'}),
        ("DriveSnapshot", {"drive": "s"}, "Drive", {"takenAt": "then"}),
        ("Drive", {"source": {"drive": "s"}}, "Drive", {"store": "s3://"}),
        ("Drive", {"source": {"snapshot": "s"}}, "DriveSnapshot", {"store": "s3://"}),
    ],
)
def test_a_source_waits_only_for_its_own_copies_that_are_on_their_way(kind, spec, source_kind, done):
    source, successor = item(source_kind, {}, name="s"), item(source_kind, {}, name="s", uid="another")
    origin = references.bound_to(ORIGIN, source)
    copy, finished = item(kind, spec, origin=origin), item(kind, spec, origin=origin, status=done)
    finished["metadata"]["annotations"] |= done

    assert references.waits_for(copy, source)
    assert references.waits_for(item(kind, spec, origin=origin, reason="CheckpointFailed"), source)
    assert not references.waits_for(item(kind, spec, origin=origin, reason="SourceDenied"), source)
    assert not references.waits_for(item(kind, spec, origin=origin, deletionTimestamp="now"), source)
    assert not references.waits_for(finished, source)
    assert not references.waits_for(copy, successor)
    references.require_same(origin, references.source_of(copy), source)
    for other in (successor, None):
        with pytest.raises(Blocked, match=f"{source_kind} s was deleted"):
            references.require_same(origin, references.source_of(copy), other)


def test_a_restore_is_ordered_with_the_copies_around_it():
    restore = {"restore": {"snapshot": "old", "token": "1"}}
    before, after = item("Sandbox", {}, name="s"), item("Sandbox", restore, name="s")
    early, late = (
        item("SandboxSnapshot", {}, origin=references.bound_to(ORIGIN, each)) for each in (before, after)
    )
    snapshot = item("SandboxSnapshot", {}, name="old")

    assert [references.precedes_restore(each, after) for each in (early, late)] == [True, False]
    assert references.waits_to_restore(after, snapshot)
    assert not references.waits_to_restore(item("Sandbox", restore, status={"restored": "1"}), snapshot)
    assert not references.waits_to_restore(item("Sandbox", restore, reason="RestoreRefused"), snapshot)


@pytest.mark.parametrize(
    ("news", "answers", "lost", "released"),
    [
        (report(), True, True, False),
        (report(released=True), True, False, True),
        (report(sandbox_uid="another"), True, False, True),
        (None, True, False, True),
        (None, False, False, False),
        (None, False, True, True),
    ],
)
def test_a_drive_is_taken_only_from_a_writer_that_has_stopped_or_is_lost(news, answers, lost, released):
    assert drive_lifecycle.has_released(WRITER, news, agent_answers=answers, node_is_lost=lost) == released


def test_a_mounted_drive_asks_for_a_pause_and_never_for_a_deletion():
    taken = DriveSnapshot.model_validate(
        item("DriveSnapshot", {"drive": "d"}, reason="Deleting", status={"takenAt": "then"})
    )
    wanted = Restore(snapshot="x", token="1")

    drive_lifecycle.require_restorable(wanted, taken, None)
    with pytest.raises(Blocked, match="missing"):
        drive_lifecycle.require_restorable(wanted, None, None)
    with pytest.raises(Blocked, match="sandgate pause s"):
        drive_lifecycle.require_restorable(wanted, taken, WRITER)
    with pytest.raises(Blocked, match="pause Sandbox reader, s"):
        drive_lifecycle.require_unmounted(WRITER, ["reader"])


def test_a_silent_writers_unpublished_bytes_stay_in_view():
    status = DriveStatus(writer=WRITER, unpublished_bytes=7)

    silent = drive_lifecycle.with_usage(status, {"s": POD, "reader": POD}, None, ["uid", "waiter"])

    assert (silent.unpublished_bytes, silent.readers, silent.waiters, silent.last_node) == (7, 1, 1, "n")
    assert drive_lifecycle.with_usage(status, {}, assignment.DriveReport(), []).unpublished_bytes == 0


def test_the_largest_secrets_are_left_out_and_many_small_files_count():
    sizes = {("shared", "big"): [3000], ("private", "key"): [10], ("shared", "many"): [0] * 100}

    assert secrets.over_limit(sizes, 1 << 20) == set()
    assert secrets.over_limit(sizes, 5000) == {("shared", "many")}
    assert secrets.over_limit(sizes, 1000) == {("shared", "many"), ("shared", "big")}


@pytest.mark.parametrize("reason", [Reason.PAUSED, Reason.PAUSING])
@pytest.mark.parametrize("labels", [{}, {"kustomize.toolkit.fluxcd.io/name": "apps"}])
def test_only_a_deployers_paused_sandbox_has_the_odd_ready(reason, labels):
    merged = conditions.merge([], conditions.summary(Blocked(reason, "")), generation=1, now="")

    ready, *others = conditions.for_deployers(merged, labels)

    assert ready.status == ("false" if labels and reason == Reason.PAUSED else "False")
    assert others == merged[1:]
