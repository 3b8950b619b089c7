"""A Sandbox's hosts in the console."""

import pytest
from cluster import support

pytestmark = pytest.mark.xdist_group("console-changes")


def test_hosts_are_shown_narrowed_and_tried(team, connect, visit):
    hosts = [
        {"name": "api.example.test", "requests": [{"methods": ["POST"]}]},
        {"name": "*.cdn.example.test"},
    ]
    team.as_("ada").apply(
        support.template("hosts", workspaces=[{"name": "dev", "lockdown": {"egress": {"hosts": hosts}}}])
    )
    with connect().sandboxes.create("limited", template="hosts") as box:
        page = visit("/sandboxes/limited")
        page.tab("Rules")
        page.shows("allowed. Ports 80,443; requests: POST /**", page.card("Network"))

        page.find("textbox", "Hosts to keep").fill("a.cdn.example.test")
        page.press("Save hosts")

        page.shows("only a.cdn.example.test", page.card("Network"))
        assert box.hosts() == ["a.cdn.example.test"]
        page.find("textbox", "Path to try").fill("https://b.cdn.example.test/")
        page.press("Try")
        page.shows("not among the Sandbox's spec.egress.hosts")
