import asyncio
import types

import msgspec
import pytest

from sandgate import assignment, storage
from sandgate_operator.agents.link import AgentError
from sandgate_operator.maintenance import store_gc

Fake = types.SimpleNamespace


class Cluster:
    """Two agents of this release, which give the `answers` in turn."""

    def __init__(self):
        self.saved, self.asked, self.answers = None, [], []
        self.links = [self._link(node) for node in ("a", "b")]
        self.pods = {
            node: {
                "metadata": {"name": f"agent-{node}"},
                "spec": {"nodeName": node},
                "status": {"podIP": node},
            }
            for node in ("a", "b")
        }
        self.store = Fake(collect_every="1h", keep_deleted="1h", repack=True)

    def _link(self, node):
        async def ask_store(request):
            self.asked.append((node, request))
            if not self.answers:
                raise AgentError("the store does not answer")
            return storage.Collected(packs=1, bytes=10, faults=[], resume=self.answers.pop(0))

        return Fake(node=node, address=node, news=assignment.News(reads_repacked=True), ask_store=ask_store)

    def reconcile(self):
        async def find(*_):
            return self.saved

        async def apply(_, item):
            self.saved = item

        context = Fake(
            settings=Fake(namespace="system", store=self.store),
            api=Fake(find=find, apply=apply),
            agents=Fake(
                all_links=lambda: self.links,
                with_store=lambda: self.links,
                any_with_store=lambda: self.links[0],
            ),
            cache=Fake(pods=Fake(items=self.pods, tagged=lambda *_: self.pods), drives=Fake(items={})),
        )
        return asyncio.run(store_gc.reconcile(context, ("", "")))


def test_a_run_stays_with_its_agent_and_waits_for_it_but_not_for_ever(monkeypatch):
    cluster = Cluster()
    cluster.answers = ["one", "two", ""]
    cluster.reconcile()
    cluster.links.reverse()
    cluster.reconcile()
    cluster.links.pop()
    cluster.reconcile()
    assert [(node, request.resume) for node, request in cluster.asked] == [("a", ""), ("a", "one")]

    monkeypatch.setattr(store_gc, "_AGENT_WAIT_SECONDS", 0)
    assert cluster.reconcile() == 3600
    cluster.reconcile()
    assert [(node, request.resume) for node, request in cluster.asked[2:]] == [("b", "two")]
    assert (cluster.saved["data"]["deletedPacks"], cluster.saved["data"]["deletedBytes"]) == ("3", "30")


def test_an_agent_that_keeps_failing_is_replaced(monkeypatch):
    cluster = Cluster()
    cluster.answers = ["one"]
    cluster.reconcile()
    cluster.links.reverse()
    for wait in 600, 0, 0:
        monkeypatch.setattr(store_gc, "_AGENT_WAIT_SECONDS", wait)
        with pytest.raises(AgentError):
            cluster.reconcile()
    assert [node for node, _ in cluster.asked] == ["a", "a", "a", "b"]


@pytest.mark.parametrize(
    ("change", "shown"),
    [
        (lambda cluster: None, "on"),
        (lambda cluster: setattr(cluster.store, "repack", False), "off: store.repack"),
        (lambda cluster: setattr(cluster.links[1], "news", assignment.News()), "off: agent-b"),
        (lambda cluster: cluster.links.pop(), "off: agent-b"),
        (lambda cluster: cluster.pods["b"]["status"].clear(), "off: agent-b"),
        (lambda cluster: cluster.pods["b"]["status"].update(podIP="another"), "off: agent-b"),
    ],
)
def test_nothing_is_repacked_until_every_agent_has_said_that_it_can_read_the_result(change, shown):
    cluster = Cluster()
    cluster.answers = [""]
    change(cluster)
    cluster.reconcile()
    assert cluster.asked[0][1].repack == (shown == "on")
    assert cluster.saved["data"]["repacking"].startswith(shown)


def test_the_first_release_and_this_one_understand_each_other():
    class Collect(storage.Request, frozen=True):
        keep_trash: float

    request = storage.Collect(1, repack=True, seconds=60, resume="team")
    assert msgspec.json.decode(msgspec.json.encode(request), type=Collect) == Collect(1)
    assert not msgspec.json.decode(msgspec.json.encode(Collect(1)), type=storage.AnyRequest).repack
    assert not msgspec.json.decode(b'{"packs":0,"bytes":0,"faults":[]}', type=storage.Collected).resume
