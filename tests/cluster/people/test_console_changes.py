"""The console's review page, and a Sandbox's changes."""

import pytest
from playwright.sync_api import expect

pytestmark = pytest.mark.xdist_group("console-changes")


def test_the_chosen_files_of_a_draft_are_merged_and_a_change_is_undone(connect, visit):
    client = connect()
    drive = client.drives.create("reviewed")
    for name in ("a.py", "b.py", "both"):
        drive.write(f"/{name}", "old\n")
    with client.sandboxes.create("drafter", mounts={"/workspace": drive}, draft=True) as box:
        box.run("echo '<b>new</b>' | tee a.py b.py both; printf '\\0' >image", check=True)
        drive.write("/both", "theirs\n")
        page = visit("/sandboxes/drafter")
        page.shows("1 added, 3 modified", page.tab("Changes"))
        page.find("link", "Review and merge it").click()
        page.raw.wait_for_url("**/review")
        page.settle()

        page.shows("-old\n+<b>new</b>", page.card("/a.py"))
        page.shows("binary file added", page.card("/image"))
        page.find("checkbox", "Choose /b.py").click()
        page.press("Merge 3 changes")
        page.shows("/both", page.card("Changed on both sides"))
        page.find("checkbox", "Choose /both").click()
        box.run("echo unseen >a.py")
        page.press("Merge 2 changes")
        page.refuses("not those that were reviewed")
        assert drive.read_text("/a.py") == "old\n"

        page.press("Reload")
        page.shows("+unseen", page.card("/a.py"))
        page.press("Choose none")
        expect(page.find("checkbox", "Choose /a.py")).not_to_be_checked()
        page.find("checkbox", "Choose /a.py").click()
        page.press("Merge 1 change")
        page.shows("Merged into reviewed: 1 modified.")
        expect(page.card("/a.py")).to_have_count(0)
        assert [drive.read_text(each.path) for each in drive.list()] == ["unseen\n", "old\n", "theirs\n"]

        page = visit("/sandboxes/drafter")
        page.tab("Changes")
        page.find("checkbox", "Choose /workspace/a.py").click()
        page.press("Undo")
        page.agree("Undo")
        page.shows("Undone: 2 modified, 1 deleted.")
        assert [each.path for each in box.changes()] == ["/workspace/a.py"]
