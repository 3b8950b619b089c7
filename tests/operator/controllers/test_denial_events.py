import asyncio
import types

import kopf

from sandgate_operator.controllers import denial_events
from sandgate_operator.kube.cache import Cache
from sandgate_operator.kube.events import EventPoster


def test_events_are_spaced_and_count_what_came_between(monkeypatch):
    events, reports, interval = [], [], denial_events.EVENT_SECONDS
    monkeypatch.setattr(kopf, "event", lambda _, **event: events.append(event))
    context = types.SimpleNamespace(
        cache=Cache(),
        agents=types.SimpleNamespace(reports_of=lambda _: [(None, each) for each in reports]),
        events=EventPoster(),
    )
    meta = {"namespace": "team", "name": "box", "uid": "box-1", "resourceVersion": "1"}
    context.cache.sandboxes.put({"kind": "Sandbox", "metadata": meta, "spec": {"template": "t"}})
    reporter = denial_events.DenialReporter(context)
    monkeypatch.setattr(denial_events, "time", types.SimpleNamespace(monotonic=lambda: now))

    for now, denials in ((0, 1), (1, 5), (interval, 9), (9 * interval, 9)):
        reports[:] = [types.SimpleNamespace(sandbox_uid="box-1", pod_uid="pod", denials=denials)]
        assert asyncio.run(reporter.reconcile(("team", "box"))) == (interval - 1 if now == 1 else None)

    assert [(each["type"], each["message"][:12]) for each in events] == [
        ("Warning", "1 operation "),
        ("Warning", "8 operations"),
    ]
