"""Where one Sandbox's audit records are written, and which operations get one."""

from typing import Literal

import msgspec

AuditLevel = Literal["Denials", "Writes", "All"]


class AuditSpec(msgspec.Struct, frozen=True, kw_only=True):
    """The agent sends this to the worker and saves it in the pod state, so its fields are a format."""

    file: str
    namespace: str
    sandbox: str
    level: AuditLevel = "Writes"
    # The directory of the pod's supervised commands, each of which is told of its own denials.
    commands: str | None = None
