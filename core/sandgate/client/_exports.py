"""The public names that need the whole client, which `sandgate` loads when one is first asked for."""

from sandgate.client._audit import AuditRecord
from sandgate.client._changes.results import Diff, FileChange, FileDiff, Mark, Merged, Undone
from sandgate.client._client import AsyncClient
from sandgate.client._commands.handle import AsyncCommand
from sandgate.client._commands.results import Output, Result
from sandgate.client._drive_files.watch import AsyncWatch, Change
from sandgate.client._drives.collection import AsyncDrives, DriveFields
from sandgate.client._drives.drive import AsyncDrive, Verification
from sandgate.client._files.counts import Copied
from sandgate.client._files.entry import FileInfo
from sandgate.client._objects.handle import AsyncSnapshot
from sandgate.client._sandbox_files.files import AsyncFiles
from sandgate.client._sandboxes.access import Access
from sandgate.client._sandboxes.collection import AsyncSandboxes
from sandgate.client._sandboxes.forward import AsyncForward
from sandgate.client._sandboxes.rules import Explanation
from sandgate.client._sandboxes.sandbox import AsyncSandbox
from sandgate.client._sandboxes.spec import SandboxFields
from sandgate.client._secrets import AsyncSecrets
from sandgate.client._sync import (
    Client,
    Command,
    Drive,
    Drives,
    Files,
    Forward,
    Sandbox,
    Sandboxes,
    Secrets,
    Snapshot,
    Watch,
)
from sandgate.commands import Denial
from sandgate.usage import Usage

__all__ = [
    "Access",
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
    "Copied",
    "Denial",
    "Diff",
    "Drive",
    "DriveFields",
    "Drives",
    "Explanation",
    "FileChange",
    "FileDiff",
    "FileInfo",
    "Files",
    "Forward",
    "Mark",
    "Merged",
    "Output",
    "Result",
    "Sandbox",
    "SandboxFields",
    "Sandboxes",
    "Secrets",
    "Snapshot",
    "Undone",
    "Usage",
    "Verification",
    "Watch",
]
