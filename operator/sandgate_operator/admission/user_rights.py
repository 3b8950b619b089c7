"""Whether this user may make this change, beyond what RBAC can say."""

from sandgate import access, drafts, entry, names, stamping, stamps
from sandgate.validation import authority, problems
from sandgate.validation.problems import Problem
from sandgate_operator.admission import policy
from sandgate_operator.admission.review import Review
from sandgate_operator.kube import api

# Kubernetes' garbage collector deletes only for an owner reference, and adding one is itself guarded.
_GARBAGE_COLLECTOR = "system:serviceaccount:kube-system:generic-garbage-collector"
_DRIVE_RESOURCES = api.DRIVES.plural, api.DRIVE_SNAPSHOTS.plural


async def label_problems(review: Review) -> list[Problem]:
    """Creating a Sandbox, or steering what it runs, needs the right to use its protected labels."""
    if review.operation == "CREATE":
        field, labels = "metadata.labels", review.new["metadata"].get("labels", {})
    elif field := authority.steering_field(review.old["spec"], review.new["spec"]):
        origin = stamps.read(review.old["metadata"].get("annotations", {}), stamps.ORIGIN, stamps.Origin)
        labels = origin.labels if origin else {}
    else:
        return []
    return [Problem(field, entry.needs(label)) for label in await policy.unusable(review, labels)]


async def restriction_problems(review: Review) -> list[Problem]:
    """Only an admin may end Restriction Mode from outside, and nobody may bring it back."""
    annotations = [item.get("metadata", {}).get("annotations", {}) for item in (review.old, review.new)]
    before, after = map(access.unrestricted, annotations)
    field = f"metadata.annotations[{names.UNRESTRICTED_ANNOTATION}]"
    if before - after:
        return [Problem(field, "nothing brings Restriction Mode back; create a new Sandbox")]
    if before == after:
        return []
    if not await review.may("administer", "sandboxes"):
        return [Problem(field, "only an admin may end Restriction Mode from outside; ask one")]
    kept = stamps.read(annotations[0], stamps.TEMPLATE, stamps.TemplateCopy)
    workspaces = kept.spec().workspaces if kept else []
    endable = {
        each.name for each in workspaces if each.restriction and each.restriction.lifetime == "STARTUP"
    }
    return [
        Problem(field, f"{name!r} is not a workspace with a STARTUP restriction; no other ends")
        for name in sorted(after - before - endable)
    ]


async def template_problems(review: Review) -> list[Problem]:
    specs = review.old.get("spec", {}), review.new["spec"]
    restricting = authority.restricting_field(*specs)
    field = restricting or authority.credential_field(*specs)
    if field is None or await review.may("administer", "sandboxes"):
        return []
    power = "gives a workspace the admin-only secrets" if restricting else "sends a Secret's value to a host"
    message = f"{power}, so writing this template needs the verb `administer` on sandboxes; ask an admin"
    return [Problem(field, message)]


async def ownership_problems(review: Review) -> list[Problem]:
    """Who may name an owner, change a stamp, or copy, change or delete a Drive with permissions."""
    if review.operation == "CREATE":
        labels = review.new["metadata"].get("labels", {})
        return [
            *problems.in_labels(labels),
            *await _delegation_problems(review),
            *await _source_problems(review),
        ]

    found = list(stamping.tampering(review.new, review.old, user=review.user)) if review.new else []
    if review.resource == api.DRIVES.plural and (
        draft := drafts.stamp_of(review.old["metadata"].get("annotations", {}))
    ):
        if review.new and review.new["spec"] != review.old["spec"]:
            return [
                Problem("spec", f"this is a draft, which follows Drive {draft.source}; change that instead")
            ]
        if not review.new and review.user == draft.source_owner:
            return []
    guardian = authority.guardian(review.old) if review.resource in _DRIVE_RESOURCES else None
    field = authority.guarded_field(review.old, review.new or None)
    if (
        guardian is not None
        and field
        and not await _may_manage(review, guardian)
        and not await is_cleanup_by_kubernetes(review)
    ):
        found.append(_refusal(field, guardian, "change this" if review.new else "delete this"))
    return found


def _refusal(field: str, guardian: str, action: str) -> Problem:
    return Problem(field, f"the Drive has permissions, so only {guardian} or an admin may {action}; ask them")


async def _delegation_problems(review: Review) -> list[Problem]:
    owner = review.new["spec"].get("owner", review.user)
    if (
        owner == review.user
        or await review.may("delegate", "sandboxes")
        or await review.may("delegate", review.resource)
    ):
        return []
    return [Problem("spec.owner", f"naming {owner!r} needs the verb `delegate` on sandboxes; leave it out")]


async def _source_problems(review: Review) -> list[Problem]:
    """A source that does not exist yet is checked by the reconcile once it does."""
    spec = review.new["spec"]
    sources = [
        ("spec.drive", api.DRIVES, spec.get("drive")),
        ("spec.source.drive", api.DRIVES, spec.get("source", {}).get("drive")),
        ("spec.source.snapshot", api.DRIVE_SNAPSHOTS, spec.get("source", {}).get("snapshot")),
    ]
    for field, kind, name in sources if review.resource in _DRIVE_RESOURCES else ():
        source = await review.client.find(kind, review.namespace, name) if name else None
        if source and drafts.is_draft(source):
            return [Problem(field, drafts.not_copied(name))]
        guardian = authority.guardian(source) if source else None
        if guardian is not None and not await _may_manage(review, guardian):
            return [_refusal(field, guardian, "copy it")]
    return []


async def _may_manage(review: Review, guardian: str) -> bool:
    return review.user == guardian or await review.may("administer", "sandboxes")


async def is_cleanup_by_kubernetes(review: Review) -> bool:
    if review.operation != "DELETE":
        # A deletion in the foreground ends with the removal of a finalizer.
        return review.user == _GARBAGE_COLLECTOR and review.resource == api.SANDBOXES.plural
    return review.user == _GARBAGE_COLLECTOR or await review.client.is_terminating(review.namespace)
