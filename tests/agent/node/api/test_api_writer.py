"""Who serves a request of the file API, and how an agent takes a Drive and gives it up."""

import concurrent.futures
import contextlib
import itertools
import stat

import pytest
from agent.support import file_service
from agent.support.file_service import DRIVE, NAMESPACE, POD
from agent.support.mounts import eventually

from sandgate import files, storage
from sandgate_agent.drive import blocking, opening
from sandgate_agent.drive.base import errors, options
from sandgate_agent.drive.format import head, rows
from sandgate_agent.drive.history import catalog, snapshots
from sandgate_agent.node.api.files import api_writer
from sandgate_agent.store import file_store

ASK_AGAIN = {"ticket": None, "holder": None}


def open_as(holder, agent, state):
    settings = options.Options(
        store_url=agent.store_url,
        namespace=NAMESPACE,
        name=DRIVE,
        state_dir=str(state),
        cache_dir=str(agent.layout.cache),
        holder=holder,
        publish_delay=3600,
    )
    return blocking.Blocking(opening.open_drive(settings))


def claims(agent):
    found = head.locate(agent.store_url, NAMESPACE, DRIVE).read_head()
    return found.writer, found.fenced


def test_a_read_takes_nothing_and_sees_what_any_node_has_answered(start_agent, agent, api):
    far = start_agent("node2").client()
    assert (far.names(), agent.stored().holder) == ([], None)
    for content in (b"one", b"two"):
        api.write("/file", content)
        assert far.read("/file") == content


def test_an_api_writer_lets_go_when_it_is_idle_even_of_an_unused_ticket(agent, api, monkeypatch):
    monkeypatch.setattr(files, "TICKET_SECONDS", 0.3)
    monkeypatch.setattr(api_writer, "IDLE_SECONDS", 0.1)
    target = api.target("PUT", "files", "/file")
    eventually(lambda: agent.stored().holder is None and not list(agent.layout.root.glob("visits/*/*")))
    agent.request("PUT", target, b"late").refusal(503)


@pytest.mark.parametrize(
    ("holder", "reads"),
    [(storage.holder("box", POD), False), (files.api_writer("node2"), True), ("ada on a laptop", True)],
)
def test_another_writer_is_named_and_only_a_sandbox_stops_a_read(agent, api, tmp_path, holder, reads):
    with contextlib.closing(open_as(holder, agent, tmp_path / "state")):
        assert api.reach(writing=True).json == {"ticket": None, "holder": holder}
        assert api.reach(writing=False).json["holder"] == (None if reads else holder)


def test_a_local_pod_that_is_taking_the_drive_or_giving_it_up_is_waited_for(agent, api, tmp_path):
    api.write("/file")
    agent.registry.pods[POD] = file_service.FakePod(attaching=True)
    assert api.reach(writing=True).json == ASK_AGAIN
    eventually(lambda: agent.stored().holder is None)
    agent.registry.pods[POD] = file_service.FakePod()
    with contextlib.closing(open_as(storage.holder("box", POD), agent, tmp_path / "state")):
        assert api.reach(writing=False).json == ASK_AGAIN


def test_requests_share_an_api_writer_and_lose_nothing_when_it_gives_way(agent, api):
    def count(_):
        for _ in range(3):
            while True:
                seen = api.ok("GET", "files", "/count")
                more = seen.body + b"+"
                if (code := api("PUT", "files", "/count", more, ifMatch=seen.headers["ETag"]).code) == 200:
                    break
                assert code == 412

    api.write("/count")
    with concurrent.futures.ThreadPoolExecutor(20) as threads:
        written = [threads.submit(api.write, f"/d/{number}", b"x") for number in range(60)]
        counted = threads.map(count, range(4))
        written[0].result()
        agent.give_way()
        assert sorted(each.result()["path"] for each in written) == api.names("/d")
        list(counted)
    assert (api.read("/count"), agent.faults()) == (b"+" * 12, [])


def test_giving_way_lets_a_write_finish_cuts_a_slow_one_and_then_stays_away(agent, api, monkeypatch):
    monkeypatch.setattr(api_writer, "GRACE_SECONDS", 4)
    monkeypatch.setattr(api_writer, "COOLDOWN_SECONDS", 60)
    with (
        api.sending("files", "/quick", b"x", length=2) as quick,
        api.sending("files", "/slow", b"x", length=2) as slow,
        concurrent.futures.ThreadPoolExecutor() as threads,
    ):
        giving = threads.submit(agent.give_way)
        eventually(lambda: api.reach(writing=True).json == ASK_AGAIN)
        quick.send(b"y")
        assert quick.getresponse().status == 200
        assert "changing hands" in file_service.Answer.of(slow.getresponse()).refusal(503)
        giving.result()
    assert (agent.stored().holder, api.reach(writing=True).json) == (None, ASK_AGAIN)
    assert api.names() == ["/quick"]


@pytest.mark.parametrize("fenced", [False, True])
def test_what_a_dead_api_writer_left_goes_without_a_rescue(start_agent, agent, api, tmp_path, fenced):
    holder, state = files.api_writer("node2"), tmp_path / "node2/visits" / NAMESPACE / DRIVE
    dead = open_as(holder, agent, state)
    dead.make(rows.ROOT, b"unanswered", stat.S_IFREG)
    dead.abandon()
    if fenced:
        assert catalog.fence(agent.store_url, NAMESPACE, DRIVE, holder=holder)
    start_agent("node2")
    eventually(lambda: not state.exists())
    assert (claims(agent), api.names()) == ((None, ()), [])
    assert snapshots.list_all(agent.store_url, NAMESPACE) == []


def test_a_claim_whose_state_was_lost_with_the_nodes_disk_is_no_obstacle(agent, api, tmp_path):
    open_as(files.api_writer("node1"), agent, tmp_path / "lost").abandon()
    assert api.write("/file")["size"] == 0


def test_a_fenced_api_writer_acknowledges_nothing_and_comes_back(agent, api):
    with api.sending("files", "/fenced", b"x", length=2) as writing:
        assert catalog.fence(agent.store_url, NAMESPACE, DRIVE, holder=files.api_writer("node1"))
        writing.send(b"y")
        file_service.Answer.of(writing.getresponse()).refusal(503)
    api.write("/later")
    agent.give_way()
    assert (api.names(), claims(agent)) == (["/later"], (None, ()))


def test_a_write_is_not_answered_until_the_store_has_it(agent, api, monkeypatch):
    attempts, real = itertools.count(), file_store.FileStore.put

    def put(store, key, data):
        if next(attempts) < 3:
            raise errors.StoreUnavailable("switched off")
        real(store, key, data)

    monkeypatch.setattr(file_store.FileStore, "put", put)
    api.write("/file", b"four")
    assert agent.stored().used_bytes == 4


def test_a_ticket_does_not_lead_to_a_later_drive_of_the_same_name(agent, api):
    target = api.target("GET", "list", "/")
    catalog.trash(agent.store_url, NAMESPACE, DRIVE)
    catalog.create(agent.store_url, NAMESPACE, DRIVE, catalog.Metadata(uid="two"))
    agent.request("GET", target).refusal(404)
