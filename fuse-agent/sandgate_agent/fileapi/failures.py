"""Errors as HTTP statuses. No message names anything above the grant, or holds a control character."""

import errno
import logging

from sandgate.files import Failure
from sandgate_agent.drive.base import errors

logger = logging.getLogger(__name__)

_MAX_QUOTED_BYTES = 200


def quoted(text: bytes) -> str:
    return repr(
        text[:_MAX_QUOTED_BYTES].decode(errors="backslashreplace") + "…" * (len(text) > _MAX_QUOTED_BYTES)
    )


def bad_request(message: str) -> Failure:
    return Failure(400, "BadRequest", message)


def not_found(message: str) -> Failure:
    return Failure(404, "NotFound", message)


def conflict(message: str) -> Failure:
    return Failure(409, "Conflict", message)


def unavailable(message: str) -> Failure:
    return Failure(503, "ServiceUnavailable", f"{message}; try again")


def writer_changing() -> Failure:
    """The Drive is passing from one writer to another, so a retry will reach the new one."""
    return unavailable("the Drive is changing hands")


def insufficient_storage(message: str) -> Failure:
    return Failure(507, "InsufficientStorage", message)


def from_error(error: Exception) -> Failure:
    match error:
        case Failure():
            return error
        case errors.Refused(errno=errno.EDQUOT):
            return insufficient_storage(str(error))
        case errors.Refused(errno=errno.EROFS | errno.EBADF) | errors.Fenced() | errors.DriveInUse():
            return writer_changing()
        case errors.Refused(errno=errno.ENOSPC):
            logger.warning("The file API cannot write: %r", error)
            return unavailable("the journal is full, since the store or the node's disk does not keep up")
        case errors.Refused(errno=errno.EINVAL | errno.EFBIG | errno.EMLINK | errno.ENAMETOOLONG):
            return bad_request(str(error))
        case errors.Refused():
            return conflict(str(error))
        case errors.NotFound():
            return not_found(str(error))
        case errors.StoreUnavailable():
            return unavailable(f"the store does not answer ({error})")
        case errors.Damaged():
            return Failure(500, "InternalError", f"{error}; run `sandgate drive verify`")
    logger.error("The file API failed unexpectedly: %r", error, exc_info=error)
    return Failure(500, "InternalError", "the request failed on the Drive's node; see its agent's log")
