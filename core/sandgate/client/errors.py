"""What the client raises. File calls also raise the built-in subclasses of OSError."""

import copyreg
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sandgate.client._commands.results import Result


class Error(Exception):
    """`reason` is a stable word to match on, and `remedy` says what to do."""

    reason = "Failed"
    remedy = "correct what the message names, and try again"

    def __init__(self, message: str, *, reason: str | None = None) -> None:
        super().__init__(message)
        self.reason = reason or self.reason
        # Sandgate's messages, the cluster's included, end in their remedy.
        _, separator, remedy = message.rpartition("; ")
        if separator:
            self.remedy = remedy

    def __reduce__(self) -> tuple[Any, ...]:
        """Process pools pickle errors, and the default would call `__init__` without its keywords."""
        return vars(copyreg)["__newobj__"], (type(self), *self.args), vars(self)


class InvalidArgument(Error, ValueError):
    """An argument is wrong, and nothing was changed."""

    reason = "InvalidArgument"


class ConfigError(Error):
    """The kubeconfig or its credentials cannot be used."""

    reason = "BadConfig"
    remedy = "check the kubeconfig with: kubectl config view"


class Unreachable(Error):
    """The connection failed, or ended before the answer did. The request may have taken effect."""

    reason = "Unreachable"
    remedy = "try again"


class Timeout(Error):
    """A wait or the retries ran out. A command's own time limit is `Result.timed_out` instead."""

    reason = "Timeout"


class ApiError(Error):
    """The cluster said no. `code` is the HTTP status."""

    def __init__(self, message: str, *, code: int, reason: str | None = None) -> None:
        super().__init__(message, reason=reason)
        self.code = code


class Forbidden(ApiError):
    reason = "Forbidden"
    remedy = "ask its owner or an admin for access"


class NotFound(ApiError):
    reason = "NotFound"
    remedy = "check the name and the namespace"


class Conflict(ApiError):
    reason = "Conflict"
    remedy = "look at its present state, and try again or use another name"


class MergeConflict(Conflict):
    """Both sides have changed `paths`, so nothing was merged."""

    reason = "MergeConflict"

    def __init__(self, message: str, *, paths: list[str]) -> None:
        super().__init__(message, code=409)
        self.paths = paths


class NotReady(Error):
    """An object will not become Ready by itself. `reason` is that of its Ready condition."""

    reason = "NotReady"
    remedy = "see: sandgate status"


class CommandFailed(Error):
    """A command that was run with `check=True` did not exit with 0. `reason` is its ending."""

    def __init__(self, message: str, *, result: "Result") -> None:
        super().__init__(message, reason=result.ending)
        self.result = result
        self.remedy = "look at its `result`, which has its output and denials"
