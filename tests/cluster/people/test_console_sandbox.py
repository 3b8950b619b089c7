"""A Sandbox's page in Chromium."""

import os
import re
import uuid

import pytest
from cluster import support
from cluster.people import ports
from cluster.support import eventually
from playwright.sync_api import expect

pytestmark = pytest.mark.xdist_group("console-sandbox")

HTML = '<img src=x onerror="alert(1)"><script>alert(2)<\\script>{{7*7}}'
RULES = {"/workspace/**": "rw", "/workspace/**/.env": "deny"}


@pytest.fixture(scope="module")
def box(connect):
    connect().drives.create("d").write("/.env", "hidden")
    return connect().sandboxes.create("s", template="t", mounts={"/workspace": "d"}, acls=RULES)


@pytest.fixture
def page(box, visit):
    return visit("/sandboxes/s")


def shell(page):
    panel = page.tab("Terminal")
    page.shows("$", panel)
    return panel


def test_the_terminal_resizes_outlasts_a_change_of_tab_and_ends_with_the_page(page, box):
    def columns():
        mark = uuid.uuid4().hex[:6]
        page.raw.keyboard.type(f"echo {mark}=$(stty size)=\n")
        expect(panel).to_contain_text(found := re.compile(rf"{mark}=\d+ (\d+)="))
        return int(found.search(panel.inner_text())[1])

    panel = shell(page)
    wide = columns()
    page.raw.set_viewport_size({"width": 800, "height": 760})
    eventually(lambda: columns() < wide)
    page.raw.keyboard.type("sleep 7005\n")
    page.raw.keyboard.press("F6")
    expect(page.find("tab", "Terminal")).to_be_focused()
    page.tab("Overview")
    page.shows("sleep 7005", page.tab("Terminal"))
    eventually(lambda: box.run("pgrep -x sleep -a | grep 7005").ok)

    page.raw.close()

    eventually(lambda: not box.run("pgrep -x sleep -a | grep 7005").ok)
    assert any(each.user == "alice" and each.operation == "exec" for each in box.audit())


def test_files_are_edited_and_no_change_is_overwritten_unasked(page, box):
    box.files.write("/workspace/src/a.py", "one\r\n")
    panel = page.tab("Files")
    page.press("src/")
    page.press("a.py")
    panel.locator(".cm-content").click()
    page.raw.keyboard.press("Control+End")
    page.raw.keyboard.type("twö 😀\n")
    page.raw.keyboard.press("Control+s")
    page.shows("Saved")
    assert box.files.read_text("/workspace/src/a.py") == "one\r\ntwö 😀\r\n"

    box.files.write("/workspace/src/a.py", "the agent's")
    page.raw.keyboard.type("three")
    page.press("Save")
    page.refuses("has changed since you opened it")
    page.press("Close")
    page.agree("Cancel")
    assert box.files.read_text("/workspace/src/a.py") == "the agent's"
    page.press("Save")
    page.shows("Saved")
    assert box.files.read_text("/workspace/src/a.py").endswith("three")
    page.press("Close")

    page.press("New file")
    page.fill("Name", ".env")
    page.press("Create")
    page.refuses("/workspace/**/.env", page.dialog)
    page.fill("Name", "new.txt")
    page.agree("Create")
    page.shows("/workspace/src/new.txt")


def test_files_are_uploaded_and_downloaded_under_the_rules(page, box, tmp_path):
    (tmp_path / "large").write_bytes(data := os.urandom(10 << 20))
    (tmp_path / ".env").write_text("mine")
    page.tab("Files")
    expect(page.find("textbox", "Path")).to_have_value("/workspace")
    page.upload(tmp_path / "large")
    assert page.download("large") == data
    expect(page.row(".env")).to_have_count(0)
    page.press("large")
    page.refuses("download this one")

    (tmp_path / "large").write_text("small")
    page.upload(tmp_path / "large")
    page.agree("Replace")
    eventually(lambda: box.files.read("/workspace/large") == b"small")
    page.upload(tmp_path / ".env")
    page.refuses("/workspace/**/.env")
    page.fill("Path", "/workspace/.env")
    page.press("Go")
    page.refuses("Permission denied")


def test_rules_are_tried_before_they_are_saved(page, box):
    page.tab("Rules")
    field, stored = page.find("textbox", "Rules of /workspace"), "rw /workspace/**\ndeny /workspace/**/.env"
    expect(field).to_have_value(stored)
    field.fill(f"{stored}\nro /elsewhere/**")
    page.press("Save rules")
    page.refuses("line 3", page.card("Path rules"))
    field.fill(f"{stored}\nhidden /workspace/*.key\n  except /workspace/public.key")
    for path, verdict in (("/workspace/a.key", "Hidden"), ("/workspace/public.key", "Read and write")):
        page.fill("Path to try", path)
        page.press("Try")
        page.shows(verdict, page.card("Try a path"))
    field.fill(f"{stored}\nro /workspace/fixed/**")
    page.fill("Path to try", "/workspace/fixed/f")
    page.press("Try")
    page.shows("Read only", page.card("Try a path"))
    assert box.acls() == RULES

    page.press("Save rules")
    page.shows("The rules are in force")
    assert not box.run("mkdir /workspace/fixed").ok
    box.set_acls(RULES)
    expect(field).to_have_value(stored)


def test_commands_and_denials_appear_as_they_happen(page, box):
    page.tab("Commands")
    command = box.start("echo begun; cat /workspace/.env; sleep 600", detach=True)
    line = "echo begun; cat /workspace/.env; sleep 600"
    expect(page.row(line).get_by_role("cell")).to_contain_text(["Running", "alice"])
    page.press(f"Output {line}")
    page.shows("Permission denied", page.dialog)
    page.agree("Close")
    page.press(f"Kill {line}")
    page.agree("Kill")
    page.shows("Killed", page.row(line))
    assert command.wait().ending == "Killed"

    panel = page.tab("Audit log")
    page.shows(line, panel)
    page.find("switch", "Denials only").click()
    box.run("touch /workspace/later/.env || mkdir -p /workspace/later/.env")
    page.shows("/workspace/later/.env [sandbox: deny /workspace/**/.env]", panel)
    expect(panel.get_by_text("allowed", exact=True)).to_have_count(0)


def test_markup_in_a_name_a_file_or_a_log_stays_text(page, box, visit):
    box.files.write(f"/workspace/markup/{HTML}.html", HTML.replace("\\", "/"))
    box.files.write(b"/workspace/markup/not-\xff-utf8", "odd")
    box.run(["echo", "</script>" + HTML], check=True)
    panel = page.tab("Files")
    page.press("markup/")
    assert page.download(f"{HTML}.html") == HTML.replace("\\", "/").encode()
    assert page.download("not-\\udcff-utf8") == b"odd"
    page.press(f"{HTML}.html")
    page.shows(HTML.replace("\\", "/"), panel.locator(".cm-content"))
    page.shows(HTML, page.tab("Audit log"))
    page.tab("Commands").get_by_role("button", name="Output echo '</script>").click()
    page.shows("</script>" + HTML, page.dialog.locator("pre"))
    # A page's first content travels inside its HTML.
    named = visit("/sandboxes/" + "%3Cimg%20src%3Dx%20onerror%3Dalert(1)%3E%60%24%7Balert(3)%7D")
    named.shows("There is no Sandbox <img src=x onerror=alert(1)>`${alert(3)}")
    assert [each.raw.locator("main img[src=x]").count() for each in (page, named)] == [0, 0]


def test_a_forwarded_page_gets_nothing_from_the_console(page, box, browser, console_of):
    server, console = ports.serve(box, ports.WEB, 8000), console_of("alice").partition("/?")[0]
    page.fill("Port", "eighty")
    page.press("Open port")
    page.refuses("give a number", page.card("Ports"))
    page.fill("Port", "8000")
    page.press("Open port")
    with browser.expect_page() as opened:
        page.find("link", "Port 8000").click()
    theirs, answers = opened.value, []
    expect(theirs.locator("body")).to_contain_text("Host: s-")
    assert not re.search("token|console", theirs.content())

    browser.on("response", lambda it: it.url.startswith(console) and answers.append(it.status))
    attempts = """async (console) => {
        await fetch(console + "/settings", {credentials: "include", mode: "no-cors"}).catch(() => {});
        const path = "/_nicegui_ws/socket.io/?EIO=4&transport=websocket";
        const socket = new WebSocket(console.replace("http", "ws") + path);
        const first = await new Promise((done) => socket.onopen = socket.onerror = done);
        return [window.opener, first.type];
    }"""
    assert theirs.evaluate(attempts, console) == [None, "error"]
    theirs.evaluate("(console) => { location = console + '/settings' }", console)
    expect(theirs.locator("body")).to_contain_text("Another site or port asked for this")
    assert set(answers) == {403}

    url = page.find("link", "Port 8000").get_attribute("href")
    page.press("Close port 8000")
    eventually(lambda: not support.connects("127.0.0.1", int(re.search(r":(\d+)/", url)[1])))
    server.kill()


def test_only_its_address_gets_in(console_of):
    ports.assert_guarded(
        console_of("alice"), "/settings", "/favicon.ico", "/_nicegui_ws/socket.io/?EIO=4&transport=polling"
    )


def test_no_tab_is_wider_than_a_narrow_window(page, visit):
    others = [visit(path) for path in ("/", "/drives", "/drives/d", "/settings")]
    for each, tab in [(page, name) for name in page.raw.get_by_role("tab").all_inner_texts()] + [
        (it, None) for it in others
    ]:
        each.raw.set_viewport_size({"width": 380, "height": 700})
        if tab:
            expect(each.tab(tab)).not_to_be_empty()
        each.raw.wait_for_function("document.documentElement.scrollWidth <= 380")


@pytest.mark.xdist_group("console-sharing")
def test_sharing_is_changed_by_the_owner_and_binds_the_others(visit, team, connect):
    vault = {"name": "vault", "restriction": {"lifetime": "ALWAYS"}}
    team.as_("ada").apply(support.template("guarded", workspaces=[{"name": "dev"}, vault]))
    connect().secrets.set("key", "value")
    box = connect().sandboxes.create("guarded", template="guarded")
    owner, member, admin = (visit("/sandboxes/guarded", user) for user in ("alice", "bob", "ada"))
    owner.shows("restricted", owner.card("Workspaces"))
    for each in (owner, admin):
        each.tab("Files")
        each.choose("Workspace", "vault")
    owner.refuses("Restriction Mode")
    expect(admin.find("button", "etc/")).to_be_visible()
    owner.tab("Overview")

    member.choose("Mode", "Private")
    member.press("Change mode")
    member.agree("Make Private")
    member.refuses("owner", member.card("Sharing"))
    shell(member)
    owner.choose("Mode", "Private")
    owner.press("Change mode")
    owner.agree("Make Private")
    member.refuses("Private")
    for tab in ("Files", "Commands"):
        member.refuses("Private", member.tab(tab))
    admin.refuses("Private", admin.tab("Terminal"))

    owner.shows("withheld", owner.card("Sharing"))
    owner.press("Confirm access")
    owner.agree("Bring them back")
    eventually(lambda: box.run("cat /run/sandbox/fs/secrets/owner/key").stdout == "value")
    owner.fill("Name", "bob")
    owner.press("Invite")
    owner.shows("bob is invited")
    member.shows("alice, bob", member.tab("Overview"))
    member.tab("Terminal")
    member.press("New shell")
    expect(member.raw.get_by_role("alert")).to_have_count(0)
    owner.press("Remove bob")
    owner.agree("Remove")
    member.refuses("Collaborated")
    assert box.access().users == ()
