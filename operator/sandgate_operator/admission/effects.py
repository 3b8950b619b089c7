"""What follows the verdict on a manifest that the API server itself has sent: its share of the limits, and
its audit records."""

from sandgate import management_records
from sandgate.models.base import Json
from sandgate_operator.admission.review import Review
from sandgate_operator.agents import recording
from sandgate_operator.authorization import reserving
from sandgate_operator.runtime.context import Context

_COUNTED = "Sandbox", "Drive"
_SHOWN_REFUSAL = 1024


async def conclude(context: Context, review: Review, response: Json) -> Json:
    """The final `response`."""
    item, dry_run = review.new or review.old, bool(review.request.get("dryRun"))
    if response["allowed"] and item["kind"] in _COUNTED:
        if review.new and (review.new.get("spec") != review.old.get("spec")):
            if why := await reserving.reserve(review.client, review.new, review.old, dry_run=dry_run):
                response = {"allowed": False, "status": {"code": 403, "message": why}}
        elif not (review.new or dry_run):
            await reserving.settle(review.client, review.old)
    # A creation that is refused has no log to be in.
    if dry_run or not (response["allowed"] or review.old):
        return response
    refusal = None if response["allowed"] else response["status"]["message"][:_SHOWN_REFUSAL]
    entries = management_records.of_request(review.new, review.old, user=review.user, refusal=refusal)
    if review.old:
        await recording.record(context.agents, entries)
    else:
        # A claim should not wait, and the object itself names its creator meanwhile.
        recording.later(context.agents, entries)
    return response
