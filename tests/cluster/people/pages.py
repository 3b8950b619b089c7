"""A page of the console, found by the roles and names that a screen reader would use."""

import urllib.parse

from playwright.sync_api import expect


class Page:
    def __init__(self, browser, url):
        self.raw, self.faults = browser.new_page(), []
        host = urllib.parse.urlsplit(url).netloc
        self.raw.on("pageerror", lambda error: self.faults.append(str(error)))
        self.raw.on(
            "dialog", lambda dialog: self.faults.append(f"a script ran: {dialog.message}") or dialog.accept()
        )
        self.raw.on("request", lambda it: host in it.url or self.faults.append(f"it asked for {it.url}"))
        self.raw.goto(url)
        self.settle()

    def settle(self):
        """Until it has its connection, a click is lost."""
        self.raw.wait_for_function("window.did_handshake")

    def find(self, role, name, within=None):
        return (within or self.raw).get_by_role(role, name=name, exact=True)

    @property
    def dialog(self):
        return self.raw.get_by_role("dialog")

    def card(self, name):
        return self.find("region", name)

    def row(self, text):
        return self.raw.get_by_role("row").filter(has=self.raw.get_by_text(text, exact=True))

    def press(self, name, within=None):
        self.find("button", name, within).click()

    def agree(self, name):
        self.press(name, self.dialog)
        expect(self.dialog).to_have_count(0)

    def fill(self, label, value, within=None):
        self.find("textbox", label, within).fill(value)

    def choose(self, label, option, within=None):
        (within or self.raw).locator(".q-select:visible").filter(has_text=label).click()
        self.raw.get_by_role("option", name=option).click()
        expect(self.raw.get_by_role("option")).to_have_count(0)

    def tab(self, name):
        self.find("tab", name).click()
        expect(panel := self.find("tabpanel", name)).to_be_visible()
        return panel

    def shows(self, text, within=None):
        expect(within or self.raw.locator("main")).to_contain_text(text, use_inner_text=True)

    def refuses(self, text, within=None):
        expect((within or self.raw).get_by_role("alert").filter(has_text=text)).to_be_visible()

    def download(self, name):
        with self.raw.expect_download() as started:
            self.press(f"Download {name}")
        return started.value.path().read_bytes()

    def upload(self, *files):
        with self.raw.expect_file_chooser() as chooser:
            self.press("Upload")
        chooser.value.set_files(files)
