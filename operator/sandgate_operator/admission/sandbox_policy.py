"""What the namespace's policy, and the rules for upgrades, say to a request about a Sandbox."""

import contextlib

from sandgate import access, claims, governing, stamps, upgrades
from sandgate.models.drive import Drive
from sandgate.models.sandbox import Sandbox
from sandgate.models.template import SandboxTemplate
from sandgate.reasons import Blocked
from sandgate.validation import shape
from sandgate.validation.problems import Invalid, Problem
from sandgate_operator.admission import policy, sources, user_rights
from sandgate_operator.admission.review import Review
from sandgate_operator.kube import api


async def management_problems(review: Review) -> list[Problem]:
    """It covers metadata too: an annotation can wake a Sandbox, and an owner reference delete it."""
    owner = review.old.get("spec", {}).get("owner")
    if not review.old or review.user == owner or await user_rights.is_cleanup_by_kubernetes(review):
        return []
    if policy.parse(await policy.read(review)).management != "Owner" or await review.may(
        "administer", "sandboxes"
    ):
        return []
    action = "edit, pause or resume" if review.new else "delete"
    return [
        Problem(
            "spec.owner",
            f"the policy's management is Owner, so only {owner} or an admin may {action} this; ask them",
        )
    ]


async def template_problems(review: Review, sandbox: Sandbox) -> list[Problem]:
    field, spec = governing.starts_a_pod(review.new["spec"], review.old.get("spec", {})), sandbox.spec
    if not field:
        return []
    name = spec.template
    if spec.source and spec.may_inherit_template:
        # A fork of what does not exist yet has no template so far. The reconcile checks the one that it gets.
        if (source := await sources.find(review, spec.source)) is None:
            return []
        name = source.template
    why = governing.template_refusal(policy.parse(await policy.read(review)), name)
    return [Problem(f"spec.{field}", why)] if why else []


async def open_drive_problems(review: Review, sandbox: Sandbox) -> list[Problem]:
    """A warning, when a Sandbox becomes Private."""
    if (
        access.sharing(sandbox).mode != "Private"
        or review.old.get("spec", {}).get("access", {}).get("mode") == "Private"
    ):
        return []
    found, stated = [], policy.parse(await policy.read(review))
    for index, mount in enumerate(sandbox.spec.mounts):
        # A draft is only for those who may enter, and a read-only mount gets nothing private.
        if mount.drive and not mount.draft and (drive := await _drive(review, mount.drive)):
            why = governing.open_drive_warning(drive, stated, owner=sandbox.spec.owner or "")
            found += [Problem(f"spec.mounts[{index}].drive", why, warning=True)] if why else []
    return found


async def _drive(review: Review, name: str) -> Drive | None:
    if isinstance(known := review.cache.drives.get((review.namespace, name)), Drive):
        return known
    item = await review.client.find(api.DRIVES, review.namespace, name)
    with contextlib.suppress(Invalid):
        return shape.parse(Drive, item) if item else None
    return None


async def upgrade_problems(review: Review, sandbox: Sandbox) -> list[Problem]:
    spec, field = sandbox.spec, "spec.upgrade"
    if spec.upgrade is None or review.new["spec"]["upgrade"] == review.old.get("spec", {}).get("upgrade"):
        return []
    if not review.old:
        return [Problem(field, "a new Sandbox has nothing to upgrade yet; remove it")]
    # Whoever upgrades decides when another author's setup runs beside the owner's secrets.
    is_shared = access.sharing(sandbox).mode == "Shared"
    if review.user != spec.owner and not (is_shared and await review.may("administer", "sandboxes")):
        return [Problem(field, f"only {spec.owner} may upgrade it, or an admin if it is Shared; ask them")]
    item = await review.client.find(api.TEMPLATES, review.namespace, spec.template)
    if item is None:
        return [Problem(field, f"SandboxTemplate {spec.template} does not exist; create it")]
    with contextlib.suppress(Invalid, Blocked):
        last = claims.placement_of(sandbox.metadata.annotations).upgrade
        if last and last.state == "Starting":
            return [Problem(field, "the last upgrade has not ended; wait for it, or resume the Sandbox")]
        live = shape.parse(SandboxTemplate, item).spec
        copy = stamps.read(sandbox.metadata.annotations, stamps.TEMPLATE, stamps.TemplateCopy)
        kept = copy.spec() if copy else live
        if why := upgrades.refusal(sandbox, kept, live):
            return [Problem(field, why)]
        return [
            Problem(
                field,
                f"a snapshot is taken, and then this drops {'; '.join(upgrades.losses(kept, live))}",
                warning=True,
            )
        ]
    return []
