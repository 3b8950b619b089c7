"""Editing a Sandbox's path rules, and trying a path against them before they are saved."""

from collections.abc import Sequence

from nicegui import ui

from sandgate import Conflict, Explanation, InvalidArgument
from sandgate.client._objects import conditions
from sandgate.client._sandboxes import acls, egress, rules
from sandgate.rules import lint
from sandgate.rules.types import Rule
from sandgate_cli.console.sandbox import hosts
from sandgate_cli.console.sandbox.context import Subject, WorkspaceChoice
from sandgate_cli.console.widgets import actions, live, parts

_VERDICTS: dict[str, tuple[str, parts.Tone]] = {
    "rw": ("Read and write", "good"),
    "ro": ("Read only", "busy"),
    "deny": ("Denied", "bad"),
    "hidden": ("Hidden", "bad"),
}
_ANSWERS: dict[str, tuple[str, parts.Tone]] = {**_VERDICTS, "allow": ("Allowed", "good")}


def parse(typed: str, mount: str) -> list[Rule] | None:
    """A line is an access and a pattern, or `except` and a pattern for the rule above. None for no lines."""
    numbered = [
        (number, line.split(None, 1)) for number, line in enumerate(typed.split("\n"), 1) if line.strip()
    ]
    found: list[Rule] = []
    lines = []
    for number, words in numbered:
        if len(words) < 2 or not (words[0] in _VERDICTS or (words[0] == "except" and found)):
            example = f"rw {acls.everything(mount)}"
            raise InvalidArgument(
                f"{mount}, line {number}: write rw, ro, deny or hidden and a pattern, as in: {example}"
            )
        # A deny rule with a stray space at its end would match nothing.
        word, glob = words[0], words[1].rstrip()
        if word == "except":
            found[-1] = Rule(found[-1].path, found[-1].access, (*found[-1].exceptions, glob))
        else:
            found += acls.parse({glob: word})
            lines.append(number)
    for fault in lint.faults(found, mount_path=mount):
        raise InvalidArgument(f"{mount}, line {lines[fault.index]}: {fault.message}")
    return found or None


def render(stored: Sequence[Rule] | None, mount: str) -> str | None:
    """None if lines cannot hold them."""
    listed = () if stored is None else stored or [Rule(acls.everything(mount), "deny")]
    if any(
        not glob.isprintable() or glob != glob.strip()
        for each in listed
        for glob in (each.path, *each.exceptions)
    ):
        return None
    return "\n".join("\n  except ".join((f"{each.access} {each.path}", *each.exceptions)) for each in listed)


def _draw_advice(said: str) -> None:
    for each in said.splitlines():
        parts.note(f"Warning: {each}", "quiet")


class Tab:
    def __init__(self, subject: Subject) -> None:
        self._subject = subject
        self._fields: dict[str, ui.textarea] = {}
        # The rules from which each field's text started.
        self._bases: dict[str, list[Rule] | None] = {}
        self._answer: Explanation | None = None
        about = (
            "One a line: rw, ro, deny or hidden, then a pattern. A deny always wins, but for the except "
            "lines beneath it. With none, all is allowed."
        )
        with parts.box("div", "columns"):
            with parts.card("Path rules", about):
                with actions.form("Save rules", "Applying", self._save, classes="stack") as action:
                    self._place = parts.box("div", "stack")
                ui.timer(0, lambda: action.run("Reading", self._load), once=True)
                live.show(
                    lambda: conditions.condition(subject.item, "RulesAdvice").get("message", ""),
                    _draw_advice,
                )
            with parts.card(
                "Try a path", "Or a URL. Against the rules as you have typed them, and the template's."
            ):
                with actions.form("Try", "Trying", self._try, look="plain"):
                    self._path = parts.field("Path to try", hint="/workspace/.env").classes("wide")
                    self._workspace = WorkspaceChoice(subject)
                live.show(lambda: self._answer, _draw_answer)
        hosts.Card(subject)

    def _stored(self, mount: str) -> list[Rule] | None:
        return acls.rules_at(self._subject.item["spec"].get("mounts", ()), mount)

    async def _load(self) -> None:
        view = await self._subject.box.rules()
        with self._place:
            for mount in rules.mounts(view, None):
                self._add_field(mount.path)

    def _add_field(self, mount: str) -> None:
        field = self._fields[mount] = parts.lines(f"Rules of {mount}", hint=f"rw {acls.everything(mount)}")
        self._bases[mount] = None

        def follow(stored: list[Rule] | None) -> None:
            if not self._is_edited(mount):
                self._bases[mount], shown = stored, render(stored, mount)
                field.set_enabled(shown is not None)
                field.value = "These hold unusual characters. Use: sandgate acl" if shown is None else shown

        live.follow(lambda: self._stored(mount), follow)

    def _is_edited(self, mount: str) -> bool:
        return render(self._bases[mount], mount) not in (None, self._fields[mount].value)

    def _edits(self) -> acls.Wanted:
        return {
            path: parse(each.value or "", path)
            for path, each in self._fields.items()
            if self._is_edited(path)
        }

    async def _save(self) -> str:
        if not (wanted := self._edits()):
            return "Nothing has changed."
        resource = self._subject.console.resource(self._subject.item)
        mounts = (await resource.refresh())["spec"].get("mounts", ())
        if moved := [path for path in wanted if acls.rules_at(mounts, path) != self._bases[path]]:
            self._bases |= {path: acls.rules_at(mounts, path) for path in moved}
            theirs = "\n".join(f"{path}:\n{render(self._bases[path], path) or '(none)'}" for path in moved)
            raise Conflict(
                f"Someone has changed the rules. Save again to replace theirs:\n{theirs}", code=409
            )
        await rules.store(resource, wanted, add=False, wait=True)
        for path, saved in wanted.items():
            self._bases[path] = None if saved is None else list(saved)
            self._fields[path].value = render(saved, path)
        return "The rules are in force." if rules.in_force(resource.item) else "The rules are saved."

    async def _try(self) -> None:
        self._answer, item = None, self._subject.item
        spec = item["spec"] | {"mounts": acls.applied(item["spec"].get("mounts", ()), self._edits())}
        view = await rules.view(self._subject.console.resource(item | {"spec": spec}))
        name, typed, workspace = self._subject.name, self._path.value or "", self._workspace.name
        if egress.is_url(typed):
            self._answer = egress.explain(name, view, typed, workspace, method="GET")
        else:
            self._answer = rules.explain(name, view, rules.absolute(typed), workspace)


def _draw_answer(answer: Explanation | None) -> None:
    if answer:
        with parts.box("div", "stack").props("role=status"):
            parts.badge(*_ANSWERS.get(answer.verdict, (answer.verdict, "quiet")))
            parts.facts({each.layer.capitalize(): f"{each.verdict}: {each.why}" for each in answer.layers})
            for each in answer.notes:
                parts.text("p", each, "faint")
