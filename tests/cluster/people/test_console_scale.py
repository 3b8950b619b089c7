"""What the page holds stays small, however much there is."""

import concurrent.futures

import pytest
from cluster import support
from cluster.people.conftest import serving
from cluster.people.pages import Page
from playwright.sync_api import expect

pytestmark = pytest.mark.xdist_group("console-scale")

FILL = "import os\nfor n in range(100_000): os.close(os.open(f'{n:06}', os.O_CREAT))"


@pytest.mark.long
def test_a_directory_of_100_000_names(visit, connect):
    drive = connect().drives.create("many")
    box = connect().sandboxes.create("many", template="t", mounts={"/workspace": drive})
    box.run(["python3", "-c", FILL], check=True)
    inside, stored = visit("/sandboxes/many"), visit("/drives/many")
    inside.tab("Files")

    inside.shows("1 to 100 of 100,000")
    for page in (inside, stored):
        page.press("Next")
        page.shows("101 to 200")
        expect(page.row("000199")).to_be_visible()
        expect(page.raw.get_by_role("button", name="Download")).to_have_count(100)
    inside.fill("Path", "099999")
    inside.press("Go")
    inside.shows("/workspace/099999")
    box.delete()


@pytest.mark.exclusive
def test_a_list_of_2000_sandboxes(kube, alice, browser):
    def create(number):
        return alice.create(support.sandbox(f"s{number:04}", paused=True))[0]

    with serving(alice, "console") as url:
        with concurrent.futures.ThreadPoolExecutor(8) as pool:
            assert set(pool.map(create, range(2000))) == {201}
        page = Page(browser, url)
        page.shows("1 to 50 of 2,000")
        page.press("Next")
        expect(page.row("s0099")).to_be_visible()
        expect(page.raw.locator("tbody tr")).to_have_count(50)
        page.fill("Filter", "s1999")
        page.shows("Paused", page.row("s1999"))
        alice.delete("sandbox/s1999")
        page.shows("Nothing matches")
        page.raw.close()
    kube("delete", "namespace", kube.namespace, "--timeout=400s", timeout=420)
