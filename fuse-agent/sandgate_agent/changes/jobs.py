"""What the agent asks of a Drive's writer. A class's tag is on the wire, so it must not change."""

import msgspec

from sandgate import changes
from sandgate.rules.types import Layer


class Limits(msgspec.Struct, frozen=True, kw_only=True):
    """The part of a Drive that a request covers."""

    folder: str
    # The caller's path for that folder, and the path at which their relative globs start.
    shown_as: str = ""
    mount: str = ""
    selection: changes.Selection = changes.Selection()
    # A mount's path rules. None for the file API's grants, which have none.
    layers: tuple[Layer, ...] | None = None


class Undo(msgspec.Struct, frozen=True, kw_only=True, tag="undo"):
    limits: Limits
    sandbox_uid: str
    mark: int
    # The mark that is to undo this. Without one, nothing is changed.
    before: int | None


class Merge(msgspec.Struct, frozen=True, kw_only=True, tag="merge"):
    limits: Limits
    source: str
    source_born: int
    request: str
    prefer: changes.Prefer | None = None
    expect: str | None = None
    dry_run: bool = False


Job = Undo | Merge


class Answer(msgspec.Struct, frozen=True, kw_only=True):
    """A worker's answer. If `published`, it awaits a frame, shows the commit, and sends an empty one."""

    outcome: changes.Outcome | None = None
    published: bool = False
    failure: tuple[int, str, str] | None = None  # the HTTP code, the reason and the message
