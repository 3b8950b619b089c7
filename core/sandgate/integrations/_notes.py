"""What a model is told about a command beside its output: the rules that refused it, and how it ended."""

from collections.abc import Iterable

from sandgate import Result, commands
from sandgate.client._commands.results import ENDINGS
from sandgate.client._text import plain

_SHOWN_DENIALS = 10
_SHOWN_PATH = 300


def about(result: Result, *, time_limit: float | None = None) -> list[str]:
    return [*refusals(result), *ending(result, time_limit=time_limit)]


def refusals(result: Result) -> list[str]:
    operations: dict[tuple[str, str], list[str]] = {}
    for each in result.denials:
        operations.setdefault((each.path, _cause(each)), []).append(each.operation)
    notes = [
        plain(f"Refused: {', '.join(dict.fromkeys(tried))} on {_shortened(path)}, {cause}.")
        for (path, cause), tried in operations.items()
    ]
    if len(notes) > _SHOWN_DENIALS or result.denials_cut:
        return [*notes[:_SHOWN_DENIALS], "More was refused than is listed here."]
    return notes


def ending(result: Result, *, time_limit: float | None = None) -> list[str]:
    if result.timed_out and time_limit:
        return [f"The command was killed, with all that it started, at its time limit of {time_limit:g} s."]
    return [] if result.ending == "Exited" else [f"The command {ENDINGS[result.ending]}."]


def appended(text: str, notes: Iterable[str]) -> str:
    lines = "\n".join(f"[{each}]" for each in notes)
    return f"{text}\n{lines}" if lines and text and not text.endswith("\n") else text + lines


def _cause(denial: commands.Denial) -> str:
    if denial.reason:
        return f"since {denial.reason}"
    if denial.rule:
        return f"by the {denial.layer}'s rule {denial.rule} ({denial.access})"
    if denial.layer in ("template", "sandbox"):
        return f"since no rule of the {denial.layer} allows it"
    return "by the Drive's grant" if denial.layer == "drive" else "by the path rules"


def _shortened(path: str) -> str:
    return path if len(path) <= _SHOWN_PATH else f"…{path[-_SHOWN_PATH:]}"
