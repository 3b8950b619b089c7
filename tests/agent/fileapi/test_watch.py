"""Watching a directory, and its cursors."""

import json
import random
import shutil

import pytest
from agent.support.file_service import DRIVE, NAMESPACE, UID

from sandgate_agent.drive.gc import collect
from sandgate_agent.drive.history import catalog
from sandgate_agent.fileapi.http import watch


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    monkeypatch.setattr(watch, "SECONDS", 0)
    monkeypatch.setattr(watch, "POLL_SECONDS", 0.02)


def since(client, path="/", **cursor):
    lines = [json.loads(line) for line in client.ok("GET", "watch", path, **cursor).body.splitlines()]
    return [(each["type"], each["path"]) for each in lines if "cursor" not in each], lines[-1]["cursor"]


def test_changes_arrive_as_they_are_published(api, monkeypatch):
    monkeypatch.setattr(watch, "SECONDS", 30)
    with api.receiving("watch", "/d") as stream:
        assert json.loads(stream.readline())["type"] == "bookmark"
        api.write("/elsewhere")
        api.write("/d/line\nbreak")
        lines = [json.loads(stream.readline()) for _ in range(3)]
    assert [each["type"] for each in lines] == ["changed", "changed", "bookmark"]
    assert [each["path"] for each in lines[:2]] == ["/d", "/d/line\nbreak"]


def test_a_cursor_goes_on_with_another_agent_and_stays_inside_the_grant(start_agent, agent, api):
    for path in ("/mine/gone", "/mine/same", "/mine/leaves/file", "/theirs/comes/file", "/mine/edited"):
        api.write(path)
    nothing, cursor = since(agent.client("/mine"))
    api.remove("/mine/gone")
    api.write("/mine/edited", b"new")
    api.write("/theirs/secret")
    api.move("/mine/leaves", "/theirs/left")
    api.move("/theirs/comes", "/mine/came")
    far = start_agent("node2").client("/mine")
    found, cursor = since(far, cursor=cursor)
    assert found[:2] == [("deleted", "/gone"), ("deleted", "/leaves")]
    assert found[2:] == [("changed", "/came"), ("changed", "/came/file"), ("changed", "/edited")]
    assert nothing == since(far, cursor=cursor)[0] == []


def test_a_cursor_is_good_for_no_other_drive_or_grant(agent, api):
    api.write("/secret")
    cursor = since(api)[1]
    agent.keep("other")
    altered = cursor[:10] + ("A" if cursor[10] != "A" else "B") + cursor[11:]
    for client, given in (
        (agent.client(name="other"), cursor),
        (agent.client("/sub"), cursor),
        (api, altered),
        (api, "!"),
    ):
        assert "cursor is not" in client("GET", "watch", "/", cursor=given).refusal(400)
    agent.give_way()
    catalog.trash(agent.store_url, NAMESPACE, DRIVE)
    catalog.create(agent.store_url, NAMESPACE, DRIVE, catalog.Metadata(uid=UID))
    api("GET", "watch", "/", cursor=cursor).refusal(410)


def test_a_cursor_expires_when_its_commit_is_collected_or_too_far_back(agent, api, monkeypatch):
    cursor = since(api)[1]
    api.write("/file")
    with monkeypatch.context() as patch:
        patch.setattr(watch, "MAX_ROWS", 1)
        assert "too much" in api("GET", "watch", "/", cursor=cursor).refusal(410)
    agent.give_way()
    assert collect.run(agent.store_url, NAMESPACE, min_age=0).packs
    shutil.rmtree(agent.layout.cache)
    assert "no longer stored" in api("GET", "watch", "/", cursor=cursor).refusal(410)


@pytest.mark.parametrize("seed", range(2))
def test_replaying_a_watch_gives_the_listing(api, seed):
    def listed():
        items = api("GET", "list", "/a", recursive="true").json.get("items", [])
        return {each["path"]: each["type"] == "file" and each["etag"] for each in items}

    rng, mirror, cursor = random.Random(seed), {}, since(api, "/a")[1]
    for _ in range(20):
        for _ in range(4):
            path, to = ("/".join(rng.choices("aab", k=rng.randint(2, 4))) for _ in range(2))
            cut = path[: rng.choice([1, 3, 3, 5, 7])]
            method, operation, target, query = rng.choice(
                [("PUT", "files", path, {})] * 2
                + [("POST", "move", cut, {"to": to, "overwrite": "true"})] * 2
                + [("DELETE", "files", cut, {"recursive": "true"})]
            )
            assert api(method, operation, target, **query).code < 500
        (found, cursor), truth = since(api, "/a", cursor=cursor), listed()
        for kind, path in found:
            if kind == "deleted":
                mirror = {name: tag for name, tag in mirror.items() if not f"{name}/".startswith(f"{path}/")}
            elif path != "/a":
                mirror[path] = truth[path]
        assert mirror == truth
