import os

import pytest

from sandgate import assignment, storage
from sandgate.permissions import Grant, Permission, Record
from sandgate_agent.node.host import layout
from sandgate_agent.node.host.store_service import Drives
from sandgate_agent.protocol import messages
from sandgate_agent.system import cgroups, syscalls
from sandgate_agent.vfs import grants
from sandgate_agent.worker.volumes.attaching import attach

UID = "0b5a3c1e-1111-2222-3333-444455556666"
ESCAPED = UID.replace("-", "_")


@pytest.fixture
def drives(tmp_path):
    paths = layout.Layout(tmp_path)
    paths.prepare()
    settings = assignment.AgentSettings(
        kubelet_dir="", state_dir=str(tmp_path), cache_limit=1 << 20, journal_limit=1 << 20
    )
    made = Drives(paths, settings)
    rule = Permission({"team": "a"}, "read", "/pub")
    assert made.check()
    made.answer(storage.KeepDrive("ns", "d", Record(uid="one", owner="alice", permissions=(rule,))))
    return made


@pytest.mark.parametrize("writable", [False, True])
def test_agent_grants_no_more_than_the_stored_permissions(drives, tmp_path, writable):
    rule = Permission({"team": "a"}, "read-write" if writable else "read", "/pub")
    drives.answer(storage.KeepDrive("ns", "d", Record(uid="one", owner="alice", permissions=(rule,))))

    def admits(grant, *, team="a", uid="one", namespace="ns"):
        spec = messages.DriveSpec(
            store_url=drives.store_url,
            namespace=namespace,
            name="d",
            state_dir=str(tmp_path / "journal"),
            cache_dir=str(tmp_path / "cache"),
            cache_limit=1 << 20,
            journal_limit=1 << 20,
            writable=grant.writable,
            holder="a test",
            scope=grant.path,
            claimant=messages.Claimant(drive_uid=uid, labels={"team": team}),
        )
        try:
            attach(spec, on_commit=lambda: None).close()
        except grants.NotPermitted:
            assert drives.answer(storage.FindDrive("ns", "d")).holder is None
            return False
        return True

    allowed = Grant(writable, "/pub")
    assert admits(allowed)
    assert admits(Grant(True, "/pub")) == writable
    assert not admits(Grant(writable, "/"))
    assert not admits(allowed, team="b")
    assert not admits(allowed, uid="two")
    assert not admits(allowed, namespace="other")
    assert drives.answer(storage.FindDrive("other", "d")) is None


def test_only_the_object_that_holds_the_data_can_trash_it(drives):
    drives.answer(storage.TrashDrive("ns", "d", "two"))
    assert drives.answer(storage.FindDrive("ns", "d")).record.owner == "alice"

    drives.answer(storage.TrashDrive("ns", "d", "one"))
    assert drives.answer(storage.FindDrive("ns", "d")) is None


@pytest.mark.parametrize(
    "path",
    [
        f"kubepods/besteffort/pod{UID}",
        f"kubepods.slice/kubepods-pod{ESCAPED}.slice",
        f"kubelet.slice/kubelet-kubepods.slice/kubelet-kubepods-burstable.slice/kubelet-kubepods-burstable-pod{ESCAPED}.slice",
    ],
)
def test_pods_cgroup_is_found_under_either_driver(tmp_path, path):
    (tmp_path / path).mkdir(parents=True)
    # Another pod can name a cgroup of its own anything.
    (tmp_path / f"pod{UID.replace('0', 'f')}" / f"pod{UID}").mkdir(parents=True)

    assert cgroups.of_pod(tmp_path, UID).path == tmp_path / path


@pytest.mark.parametrize("target", ["/outside", "../outside", "../../../outside"])
def test_symlink_in_an_image_cannot_lead_out_of_it(tmp_path, target):
    for directory in ("outside", "image/outside"):
        (tmp_path / directory).mkdir(parents=True)
    (tmp_path / "image/link").symlink_to(target)
    root = os.open(tmp_path / "image", os.O_PATH)

    reached = syscalls.open_directory_within(root, "/link", follow_symlinks=True)

    assert os.path.samestat(os.fstat(reached), (tmp_path / "image/outside").stat())
    os.close(reached)
    os.close(root)
