import pytest

from sandgate import assignment, storage
from sandgate.permissions import Grant, Permission, Record
from sandgate_agent.node.host import layout
from sandgate_agent.node.host.store_service import StoreService
from sandgate_agent.protocol import messages
from sandgate_agent.vfs import grants
from sandgate_agent.worker.volumes.attaching import attach


@pytest.fixture
def store_service(tmp_path):
    paths = layout.Layout(tmp_path)
    paths.prepare()
    settings = assignment.AgentSettings(
        kubelet_dir="", state_dir=str(tmp_path), cache_limit=1 << 20, journal_limit=1 << 20
    )
    made = StoreService(paths, settings)
    rule = Permission({"team": "a"}, "read", "/pub")
    assert made.check()
    made.handle(storage.KeepDrive("ns", "d", Record(uid="one", owner="alice", permissions=(rule,))))
    return made


@pytest.mark.parametrize("writable", [False, True])
def test_agent_grants_no_more_than_the_stored_permissions(store_service, tmp_path, writable):
    rule = Permission({"team": "a"}, "read-write" if writable else "read", "/pub")
    store_service.handle(storage.KeepDrive("ns", "d", Record(uid="one", owner="alice", permissions=(rule,))))

    def admits(grant, *, team="a", uid="one", namespace="ns"):
        spec = messages.DriveSpec(
            store_url=store_service.store_url,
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
            assert store_service.handle(storage.FindDrive("ns", "d")).holder is None
            return False
        return True

    allowed = Grant(writable, "/pub")
    assert admits(allowed)
    assert admits(Grant(True, "/pub")) == writable
    assert not admits(Grant(writable, "/"))
    assert not admits(allowed, team="b")
    assert not admits(allowed, uid="two")
    assert not admits(allowed, namespace="other")
    assert store_service.handle(storage.FindDrive("other", "d")) is None


def test_only_the_object_that_holds_the_data_can_trash_it(store_service):
    store_service.handle(storage.TrashDrive("ns", "d", "two"))
    assert store_service.handle(storage.FindDrive("ns", "d")).record.owner == "alice"

    store_service.handle(storage.TrashDrive("ns", "d", "one"))
    assert store_service.handle(storage.FindDrive("ns", "d")) is None
