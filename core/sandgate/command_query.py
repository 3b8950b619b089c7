"""The parameters of a request to the commands API."""

import dataclasses
import re
from collections.abc import Iterable

from sandgate import commands
from sandgate.files import Failure

TEXTS = {
    "workspace": "The workspace. The default is the first.",
    "pod": "Refuse unless this is the Sandbox's status.podName. Give it with a start that you may repeat.",
}
COUNTS = {
    "stdout": "The offset from which to send stdout.",
    "stderr": "The offset from which to send stderr.",
    "offset": "The body's position in the input.",
}
FLAGS = {
    "wait": "Also send output that is yet to come.",
    "attached": "The caller is the command's client, and has all output before the offsets.",
    "end": "No input follows this.",
}
# kubectl adds these.
_NOT_OURS = "timeout", "fieldManager", "fieldValidation"


@dataclasses.dataclass(frozen=True)
class Query:
    workspace: str | None = None
    pod: str | None = None
    stdout: int = 0
    stderr: int = 0
    offset: int = 0
    wait: bool = False
    attached: bool = False
    end: bool = False

    @property
    def offsets(self) -> dict[commands.Stream, int]:
        return {"stdout": self.stdout, "stderr": self.stderr}


def parse(parameters: Iterable[tuple[str, str]]) -> Query:
    """Raises a Failure that names the parameter and the remedy."""
    given: dict[str, str] = {}
    for name, value in parameters:
        if name in given:
            raise _bad(name, "it is given twice; give it once")
        if name in COUNTS and not re.fullmatch(r"\d{1,18}", value, re.ASCII):
            raise _bad(name, f"{value[:80]!r} is not an offset; give a number of bytes, such as 0")
        if name in FLAGS and value not in ("true", "false"):
            raise _bad(name, f"{value[:80]!r} is neither; use true or false")
        if name not in (*TEXTS, *COUNTS, *FLAGS, *_NOT_OURS):
            raise _bad(
                repr(name[:80]), f"there is no such parameter; use {', '.join(TEXTS | COUNTS | FLAGS)}"
            )
        given[name] = value
    return Query(
        workspace=given.get("workspace") or None,
        pod=given.get("pod") or None,
        stdout=int(given.get("stdout", 0)),
        stderr=int(given.get("stderr", 0)),
        offset=int(given.get("offset", 0)),
        wait=given.get("wait") == "true",
        attached=given.get("attached") == "true",
        end=given.get("end") == "true",
    )


def _bad(name: str, fault: str) -> Failure:
    return Failure(400, "BadRequest", f"{name}: {fault}")
