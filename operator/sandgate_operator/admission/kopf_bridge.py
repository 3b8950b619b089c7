"""Passes an admission request through kopf, and denies it unless one of our handlers took it.

kopf allows a request that matches no handler, so its answer alone cannot be trusted.
"""

import asyncio
import contextlib
import contextvars
import dataclasses
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from typing import Any, cast

import kopf

from sandgate.models.base import Json
from sandgate.validation import problems
from sandgate_operator.admission import review as reviews
from sandgate_operator.admission.review import Review
from sandgate_operator.runtime.context import Context

# The last part of each webhook's URL, which is also the id of its kopf handlers.
STAMP, VALIDATE = "stamp", "validate"

KopfHandler = Callable[..., Awaitable[None]]


@dataclasses.dataclass
class _Call:
    """One request on its way through kopf, which gives a handler only parts of the AdmissionReview."""

    context: Context
    review: Review
    handled: bool = False


_current_call: contextvars.ContextVar[_Call] = contextvars.ContextVar("admission_call")


class KopfBridge:
    """kopf's `settings.admission.server`. It opens no port: `webhooks.py` hands it the requests."""

    def __init__(self) -> None:
        self._ask_kopf: kopf.WebhookFn | None = None

    async def __call__(self, ask_kopf: kopf.WebhookFn) -> AsyncIterator[kopf.WebhookClientConfig]:
        self._ask_kopf = ask_kopf
        # The chart configures the webhooks, so kopf needs no address. It stops if this generator ends.
        yield {}
        await asyncio.Event().wait()

    @property
    def started(self) -> bool:
        """Whether kopf has discovered our kinds, and so can route a request."""
        return self._ask_kopf is not None

    async def decide(self, context: Context, webhook: str, review: Review) -> Json:
        """The `response` of the AdmissionReview. Raises if no handler took the request."""
        if self._ask_kopf is None:
            raise RuntimeError("the operator is still starting")
        request = review.request | {
            field: _trimmed(item) for field in ("object", "oldObject") if (item := review.request.get(field))
        }
        call = _Call(context, review)
        token = _current_call.set(call)
        try:
            answer = await self._ask_kopf(cast(Any, {"request": request}), webhook=webhook)
        finally:
            _current_call.reset(token)
        if not call.handled:
            raise LookupError(f"the {webhook} webhook has no handler for this request")
        return dict(answer["response"])


def _operation_in(*operations: str) -> Callable[..., bool]:
    return lambda operation, **_: operation in operations


# Filters for `when=`. kopf's `operations=` only configures webhooks, and does not filter requests.
WRITES = _operation_in("CREATE", "UPDATE")
WRITES_AND_DELETES = _operation_in("CREATE", "UPDATE", "DELETE")


def validating(check: Callable[[Context, Review], Awaitable[list[problems.Problem]]]) -> KopfHandler:
    """Make a kopf handler of a function that returns a request's errors and warnings."""

    async def handler(warnings: list[str], **_: Any) -> None:
        with _handling() as call:
            warnings.extend(map(str, problems.refuse_errors(await check(call.context, call.review))))

    return handler


def mutating(change: Callable[[Review], Awaitable[Json | None]]) -> KopfHandler:
    """Make a kopf handler of a function that returns the object as it should be stored, or None."""

    async def handler(patch: kopf.Patch, **_: Any) -> None:
        with _handling() as call:
            changed = await change(call.review)
            if changed is not None:
                parts = {"metadata": _trimmed(changed)["metadata"], "spec": changed["spec"]}
                # A function, because kopf's merge patch would drop nulls and empty mappings.
                patch.fns.append(lambda body: cast(Json, body).update(parts))

    return handler


@contextlib.contextmanager
def _handling() -> Iterator[_Call]:
    call = _current_call.get()
    call.handled = True
    try:
        yield call
    except Exception as error:
        status = reviews.denial_status(error)
        raise kopf.AdmissionError(status["message"], code=status["code"]) from error


def _trimmed(item: Json) -> Json:
    """The object as kopf sees it. Its patch is a diff, so the fields that are left out stay as they are.

    kopf would keep a memo for each UID until it saw that object deleted, and anyone can send us UIDs.
    It also copies and compares the whole object, of which managedFields is often the larger part.
    """
    meta = {key: value for key, value in item["metadata"].items() if key not in ("uid", "managedFields")}
    return item | {"metadata": meta}


def is_worth_logging(_: logging.LogRecord) -> bool:
    """A log filter. kopf logs each denial as an error, with a message that may quote the user's manifest."""
    return _current_call.get(None) is None
