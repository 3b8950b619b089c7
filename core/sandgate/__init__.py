"""Sandgate's Python client, as in `from sandgate import Client`.

Beside `client` and `integrations` are the resource models, and every decision as a pure function.
They do no I/O, and the operator and the agent build on them, so the client loads only when it is asked for.
"""

import importlib
from typing import TYPE_CHECKING

__all__ = [
    "Access",
    "ApiError",
    "AsyncClient",
    "AsyncCommand",
    "AsyncDrive",
    "AsyncDrives",
    "AsyncFiles",
    "AsyncForward",
    "AsyncSandbox",
    "AsyncSandboxes",
    "AsyncSecrets",
    "AsyncSnapshot",
    "AsyncWatch",
    "AuditRecord",
    "Change",
    "Client",
    "Command",
    "CommandFailed",
    "ConfigError",
    "Conflict",
    "Copied",
    "Denial",
    "Diff",
    "Drive",
    "DriveFields",
    "Drives",
    "Error",
    "Explanation",
    "FileChange",
    "FileDiff",
    "FileInfo",
    "Files",
    "Forbidden",
    "Forward",
    "InvalidArgument",
    "Mark",
    "MergeConflict",
    "Merged",
    "NotFound",
    "NotReady",
    "Output",
    "Result",
    "Sandbox",
    "SandboxFields",
    "Sandboxes",
    "Secrets",
    "Snapshot",
    "Timeout",
    "Undone",
    "Unreachable",
    "Usage",
    "Verification",
    "Watch",
]

if TYPE_CHECKING:
    from sandgate.client._exports import (
        Access,
        AsyncClient,
        AsyncCommand,
        AsyncDrive,
        AsyncDrives,
        AsyncFiles,
        AsyncForward,
        AsyncSandbox,
        AsyncSandboxes,
        AsyncSecrets,
        AsyncSnapshot,
        AsyncWatch,
        AuditRecord,
        Change,
        Client,
        Command,
        Copied,
        Denial,
        Diff,
        Drive,
        DriveFields,
        Drives,
        Explanation,
        FileChange,
        FileDiff,
        FileInfo,
        Files,
        Forward,
        Mark,
        Merged,
        Output,
        Result,
        Sandbox,
        Sandboxes,
        SandboxFields,
        Secrets,
        Snapshot,
        Undone,
        Usage,
        Verification,
        Watch,
    )
    from sandgate.client.errors import (
        ApiError,
        CommandFailed,
        ConfigError,
        Conflict,
        Error,
        Forbidden,
        InvalidArgument,
        MergeConflict,
        NotFound,
        NotReady,
        Timeout,
        Unreachable,
    )
else:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        errors = importlib.import_module("sandgate.client.errors")
        home = errors if hasattr(errors, name) else importlib.import_module("sandgate.client._exports")
        return getattr(home, name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
