"""What has changed on a Sandbox's Drives, with its marks and undo."""

from nicegui import ui

from sandgate import Mark
from sandgate.changes import START
from sandgate.client._objects.kinds import DRIVES
from sandgate_cli.console import state
from sandgate_cli.console.sandbox.context import Subject
from sandgate_cli.console.widgets import actions, live, parts
from sandgate_cli.console.widgets.file_diffs import FileDiffs
from sandgate_cli.output import changes, text


class Tab:
    def __init__(self, subject: Subject) -> None:
        self._subject, self._action = subject, actions.Action()
        # The mark whose diff is shown, which the field may have moved on from.
        self._compared = START
        live.show(lambda: subject.box.drafts, _draw_drafts)
        with parts.box("div", "line"):
            self._since = parts.choice("Since", {START: "Its start"}, START).on_value_change(self._reload)
            parts.button("Reload", self._reload).classes("grow")
            parts.button("Mark now", lambda: self._action.run("Taking a mark", self._mark))
            undo = parts.button("Undo", self._undo, "main")
        self._action.show()
        self._files = FileDiffs(
            when_empty=("Nothing has changed", "Changes to its Drives appear here when you press Reload.")
        )
        live.follow(lambda: self._files.count, lambda count: undo.set_enabled(count > 0))
        live.run(self._reload())

    async def _reload(self) -> None:
        await self._action.run("Comparing", self._load)

    async def _load(self) -> None:
        await self._files.show(None)
        box, wanted = self._subject.box, self._since.value
        known = {each.id: _label(each) for each in reversed(await box.marks())} or {START: "Its start"}
        self._compared = wanted if wanted in known else next(iter(known))
        self._since.set_options(known, value=self._compared)
        await self._files.show(await box.diff(self._compared))

    async def _mark(self) -> str:
        taken = await self._subject.box.mark()
        await self._load()
        return f"Took mark {taken.id}."

    async def _undo(self) -> None:
        async def work() -> str:
            done = await self._subject.box.undo(self._compared, paths=self._files.paths)
            await self._load()
            left = len(done.left) + done.denied
            said = (
                f"Undone: {changes.summary(done.changes) or 'nothing'}. To take that back, "
                f"undo since mark {done.before}."
            )
            return said + (f" It may not write {text.count(left, 'path')}, which stayed." if left else "")

        what = text.count(self._files.count, "change") if self._files.paths else "all changes since then"
        if await actions.confirm(
            f"Undo {what}?", "The Sandbox runs on. A mark keeps what it has now.", "Undo"
        ):
            await self._action.run("Undoing", work)


def _label(mark: Mark) -> str:
    about = mark.name or ("before an undo" if mark.undoes else "")
    return (
        "Its start"
        if mark.id == START
        else f"Mark {mark.id}{about and ', ' + about}, {mark.time.astimezone():%d %b %H:%M}"
    )


def _draw_drafts(drafts: dict[str, str]) -> None:
    for path, name in drafts.items():
        with parts.box("div", "line"):
            parts.text("span", f"{path} is a draft.")
            ui.link("Review and merge it", state.address(DRIVES, name) + "/review")
