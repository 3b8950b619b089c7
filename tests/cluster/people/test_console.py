"""The console's lists and settings in Chromium, as an owner, another member and an admin."""

import os
import sys

import pytest
from cluster import support
from cluster.people.conftest import serving
from cluster.people.pages import Page
from cluster.support import ROOT, eventually, run
from playwright.sync_api import expect

pytestmark = pytest.mark.xdist_group("console")


def test_a_new_namespace_says_what_to_do_first(kube, browser):
    with serving(kube.as_("alice"), "console") as url:
        page = Page(browser, url)
        page.shows("Press New Sandbox")
        assert "token" not in page.raw.url
        page.find("link", "Drives").click()
        page.shows("Press New Drive")
        page.raw.close()
    refused = kube.as_("nobody").sandgate("console", check=False)
    assert (refused.returncode, refused.stdout, "forbidden" in refused.stderr) == (1, "", True)


def test_a_sandbox_is_created_paused_resumed_forked_and_deleted(visit, team, connect):
    connect().drives.create("work")
    page, watcher = visit(), visit(user="bob")
    page.press("New Sandbox")
    page.fill("Name", "Not A Name")
    page.choose("Drive at /workspace", "work")
    page.choose("Who may enter", "Private")
    page.raw.keyboard.press("Tab")
    page.press("Create")
    page.refuses("Name must be lower-case", page.dialog)
    expect(page.find("textbox", "Name")).to_have_value("Not A Name")
    page.fill("Name", "first")
    page.raw.keyboard.press("Enter")

    for each in (page, watcher):
        expect(each.row("first").get_by_role("cell")).to_contain_text(["Ready", "alice", "Private", "work"])
    connect().sandboxes.get("first").files.write("/tmp/kept", "yes")
    watcher.press("Fork first")
    watcher.press("Fork", watcher.dialog)
    watcher.refuses("Private", watcher.dialog)

    page.press("Pause first")
    page.agree("Pause")
    page.shows("Paused", page.row("first"))
    page.press("Resume first")
    page.shows("Ready", page.row("first"))
    page.press("Fork first")
    page.fill("Name", "second")
    page.agree("Fork")
    expect(page.row("second").get_by_role("cell")).to_contain_text(["Ready", "Private"])
    assert connect().sandboxes.get("second").files.read("/tmp/kept") == b"yes"

    team.as_("bob").apply(support.sandbox("waiting", support.mount("work")))
    page.shows("DriveInUse", page.row("waiting"))
    page.shows("first", page.row("waiting"))
    page.fill("Filter", "bob")
    expect(page.raw.locator("tbody tr")).to_have_count(1)
    page.press("Delete waiting")
    page.agree("Cancel")
    assert "deletionTimestamp" not in team.get("sandbox/waiting")["metadata"]
    page.fill("Filter", "")
    for name in ("waiting", "first", "second"):
        page.press(f"Delete {name}")
        page.agree("Delete")
        expect(page.row(name)).to_have_count(0)
        assert not team.exists("sandbox", name)


def test_a_drive_is_made_browsed_snapshotted_restored_and_forked(visit, connect):
    page, client, large = visit("/drives"), connect(), os.urandom(9 << 20)
    page.press("New Drive")
    page.fill("Name", "data")
    page.fill("Quota", "1Gi")
    page.agree("Create")
    drive = client.drives.get("data")
    drive.write("/folder/large", large)
    box = client.sandboxes.create("writer", template="t", mounts={"/workspace": "data"})
    expect(page.row("data").get_by_role("cell")).to_contain_text(
        ["9.0 MiB of 1Gi", "writer", "any Sandbox", "0"]
    )

    page = visit("/drives/data")
    page.press("folder/")
    assert page.download("large") == large
    page.press("Snapshot")
    page.fill("Name", "before")
    page.agree("Take it")
    page.press("Restore before")
    page.agree("Restore")
    page.refuses("Sandbox writer is writing", page.card("Snapshots"))
    box.run("rm /workspace/folder/large", check=True)
    box.delete()
    page.press("Restore before")
    page.agree("Restore")
    page.shows("What it replaced is in the snapshot")
    for button, name in (("Fork", "copy"), ("Fork before", "older")):
        page.press(button)
        page.fill("Name", name)
        page.agree("Fork")
        assert client.drives.get(name).stat("/folder/large").size == len(large)


def test_a_drives_permissions_bind_other_members_but_not_admins(visit, connect):
    rule = {"labels": {"team": "finance"}, "mode": "read", "path": "/reports"}
    drive = connect().drives.create("books", permissions=[rule])
    drive.write("/reports/q4", "42")
    drive.write("/salaries", "no")

    member = visit("/drives/books", "bob")
    member.shows("team=finance: read /reports", member.card("Details"))
    member.refuses("label", member.card("Files"))
    member.fill("As a Sandbox with labels", "team=finance")
    member.press("Go")
    assert member.download("q4") == b"42"
    expect(member.row("salaries")).to_have_count(0)
    member.press("Fork")
    member.fill("Name", "mine")
    member.press("Fork", member.dialog)
    member.refuses("alice", member.dialog)
    assert visit("/drives/books", "ada").download("salaries") == b"no"


def test_only_an_admin_sets_the_default_mode(visit, team):
    member, admin = visit("/settings"), visit("/settings", "ada")
    member.shows("Only an admin can change it")
    expect(member.find("button", "Set default")).to_have_count(0)
    for mode in ("Private", "Shared"):
        admin.choose("Default mode", mode)
        admin.press("Set default")
        expect(member.card("Policy").locator("dd").first).to_have_text(mode)
        assert team.get("sandboxpolicy/default")["spec"]["defaultAccessMode"] == mode


def test_private_secrets_are_set_and_deleted(visit, connect):
    page, other = visit("/settings"), visit("/settings", "bob")
    page.fill("Name", "no/name")
    page.fill("Value", "one\ntwo\n")
    page.press("Set secret")
    page.refuses("name", page.card("Your private secrets"))
    page.fill("Name", "key")
    page.press("Set secret")
    page.shows("Stored key")
    with connect().sandboxes.create(template="t", access="Private") as box:
        assert box.files.read("/run/sandbox/fs/secrets/owner/key") == b"one\ntwo\n"
    expect(other.row("key")).to_have_count(0)
    page.press("Delete key")
    page.agree("Delete")
    eventually(lambda: connect().secrets.list() == [])
    expect(page.row("key")).to_have_count(0)


@pytest.mark.xdist_group("console-installed")
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_works_when_installed_with_no_node_and_no_network(team, browser, tmp_path, source):
    wanted = f"sandgate[console] @ git+file://{ROOT}"
    if source == "wheel":
        run("env", f"--chdir={ROOT}", sys.executable, "-m", "hatchling", "build", "-twheel", f"-d{tmp_path}")
        wanted = f"{next(tmp_path.glob('*.whl'))}[console]"
    programs, folder = tmp_path / "venv/bin", tmp_path / "empty"
    run(ROOT / "dev/uv.sh", "venv", "--python", sys.executable, tmp_path / "venv")
    run(ROOT / "dev/uv.sh", "pip", "install", "--python", programs / "python", wanted)
    folder.mkdir()

    options = {"program": programs / "sandgate", "cwd": folder, "env": {"PATH": str(programs)}}
    with serving(team.as_("alice"), "console", **options) as url:
        page = Page(browser, url)
        page.press("New Sandbox")
        page.shows("Drive at /workspace", page.dialog)
        expect(page.raw.locator("h1")).to_have_css("font-size", "22px")
        page.raw.close()

    assert (page.faults, list(folder.iterdir())) == ([], [])
