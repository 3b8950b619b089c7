"""`sandgate open`."""

import json
import os
import socket
import urllib.parse

import pytest
from cluster import support
from cluster.people import ports
from cluster.people.conftest import serving
from cluster.support import ROOT, eventually
from playwright.sync_api import expect

pytestmark = pytest.mark.xdist_group("open")


@pytest.fixture(scope="module")
def box(team, connect):
    web = {"name": "dev", "command": ["python3", "-c", ports.WEB, "8000"]}
    team.as_("ada").apply(support.template("web", workspaces=[web]))
    return connect().sandboxes.create("s", template="web")


def test_only_its_address_gets_in_and_the_server_never_sees_the_token(team, box):
    with serving(team.as_("alice"), "open", "s", "8000") as url:
        eventually(lambda: ports.ask(url)[0] == 200)
        ports.assert_guarded(url, "/", "/a?b=c")
        token, data = urllib.parse.urlsplit(url).query, os.urandom(5 << 20)
        status, shown = ports.ask(url, "/a?b=c", data, Cookie=f"one=1; {token}; two=2")

    assert (status, shown.startswith(b"/a?b=c\n"), shown.endswith(data)) == (200, True, True)
    assert b"Cookie: one=1; two=2\n" in shown
    eventually(
        lambda: any(each.user == "alice" and "8000" in each.document.get("args", ()) for each in box.audit())
    )


def test_it_goes_on_across_a_pause_and_ends_for_someone_shut_out(team, box):
    with serving(team.as_("bob"), "open", "s", "8000") as url:
        eventually(lambda: ports.ask(url)[0] == 200)
        box.pause()
        status, said = ports.ask(url)
        assert (status, b"sandgate resume s" in said) == (503, True)
        box.resume()
        eventually(lambda: ports.ask(url)[0] == 200)

        parts = urllib.parse.urlsplit(url)
        with ports.dial(parts.port) as held, held.makefile("rb") as answer:
            held.sendall(f"GET / HTTP/1.1\r\nHost: {parts.netloc}\r\nCookie: {parts.query}\r\n\r\n".encode())
            assert b" 200 " in answer.readline()
            box.access("Private")
            answer.read()
        assert ports.ask(url)[0] == 403
    refused = team.as_("bob").sandgate("open", "s", "8000", check=False)
    box.access("Shared")
    assert (refused.returncode, refused.stdout, "Private" in refused.stderr) == (1, "", True)


def test_raw_carries_any_bytes_also_to_a_server_on_ipv6_alone(team, box):
    server, local, data = ports.serve(box, ports.ECHO, "::1", 7000), ports.free(), os.urandom(1 << 20)
    with serving(team.as_("alice"), "open", "s", "7000", "--raw", f"--local-port={local}") as address:
        assert address == f"127.0.0.1:{local}"
        assert ports.exchange(ports.dial(local), data) == data + b"bye"
    server.kill()


def test_a_port_that_is_closed_or_taken_is_explained(team, box):
    with box.open(1) as local:
        status, said = ports.ask(local.url)
    assert (status, b"cannot connect to localhost:1 (Connection refused)" in said) == (502, True)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        refused = team.as_("alice").sandgate(
            "open", "s", "1", f"--local-port={taken.getsockname()[1]}", check=False
        )
    assert "Address already in use); choose another with --local-port" in refused.stderr


@pytest.mark.long
@pytest.mark.xdist_group("code-server")
def test_code_server_opens_in_chromium_and_saves_a_file(team, connect, browser):
    alice, folder = (
        team.as_("alice"),
        support.run(ROOT / "dev/programs.sh", "code-server", timeout=500).stdout.strip(),
    )
    alice.sandgate("drive", "create", "ide")
    alice.sandgate("drive", "cp", "-r", f"{folder}/.", "ide:/")
    team.as_("ada")("apply", "-f", ROOT / "examples/ide/code-server.yaml")
    box = connect().sandboxes.get("editor")
    box.files.write("/workspace/notes.txt", "old")
    # Otherwise dialogs come up at some point, and take the keys.
    settings = {
        "security.workspace.trust.enabled": False,
        "workbench.startupEditor": "none",
        "chat.disableAIFeatures": True,
    }
    box.files.write("/home/dev/.local/share/code-server/User/settings.json", json.dumps(settings))

    with serving(alice, "open", "editor", "8080") as url:
        eventually(lambda: ports.ask(url, "/healthz")[0] == 200)
        (page := browser.new_page()).goto(url)
        page.get_by_role("treeitem", name="notes.txt").click()
        expect(lines := page.locator(".editor-instance .view-lines")).to_contain_text("old")
        lines.click()
        page.keyboard.insert_text(" and new")
        page.keyboard.press("Control+s")
        eventually(lambda: box.files.read("/workspace/notes.txt") == b"old and new")
        page.close()
    box.delete()
