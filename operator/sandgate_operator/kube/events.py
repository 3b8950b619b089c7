"""Kubernetes Events about our objects, which kopf posts in the background."""

import contextvars
import logging
from typing import cast

import kopf

from sandgate.models.base import Json
from sandgate.reasons import Reason

_NORMAL_REASONS = {
    Reason.READY,
    Reason.DRIVE_NOT_READY,
    Reason.AWAITING_TURN,
    Reason.POD_PENDING,
    Reason.STARTING,
    Reason.DELETING,
    Reason.ADOPTED,
    Reason.PAUSING,
    Reason.PAUSED,
    Reason.RESTORING,
    Reason.UNINSTALLING,
    Reason.EXPIRED,
    Reason.SOURCE_NOT_READY,
}
_MAX_CHARACTERS = 1000
# The API server refuses a longer message in an Event that has an eventTime, as kopf's do.
_MAX_BYTES = 1024


class EventPoster:
    """Lets a reconcile call `kopf.event`.

    That function finds kopf's queue in context variables, which are set only inside a handler. Reconciles
    run in our own tasks, so they borrow a handler's. They start after the initial sync, which runs handlers.
    """

    def __init__(self) -> None:
        self._handler_context = contextvars.Context()

    def capture_handler_context(self) -> None:
        self._handler_context = contextvars.copy_context()

    def post(self, item: Json, reason: Reason, message: str) -> None:
        self._handler_context.run(
            kopf.event,
            kopf.Body(cast(kopf.RawBody, item)),
            type="Normal" if reason in _NORMAL_REASONS else "Warning",
            reason=reason.value,
            message=message[:_MAX_CHARACTERS].encode(errors="replace")[:_MAX_BYTES].decode(errors="ignore"),
        )


def is_worth_logging(line: logging.LogRecord) -> bool:
    """A log filter. A namespace that is being deleted refuses Events, which kopf would log as errors."""
    return not (line.name.startswith("kopf") and "because it is being terminated" in line.getMessage())
