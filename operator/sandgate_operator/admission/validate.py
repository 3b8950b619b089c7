"""What the validating webhook checks in a spec. This gathers the facts that core's checks need."""

import asyncio
import contextlib
import re
from typing import TypeVar

from sandgate import access, entry, names, stamps
from sandgate.models.base import Resource
from sandgate.models.drive import Drive, DriveSpec
from sandgate.models.sandbox import Sandbox
from sandgate.models.template import DEFAULT_SPEC, SandboxTemplate, TemplateSpec
from sandgate.reasons import Blocked
from sandgate.validation import drives, limits, problems, sandboxes, shape
from sandgate.validation.problems import Invalid, Problem
from sandgate_operator.admission.review import Review
from sandgate_operator.kube import api, private_secrets
from sandgate_operator.pods import manifests
from sandgate_operator.runtime.context import Context

R = TypeVar("R", bound=Resource)


def parse_if_edited(review: Review, kind: type[R]) -> R | None:
    """None if only metadata changed, so that an object that is already invalid can still be deleted.

    The mutating webhook calls this too. The API server checks the schema between the two webhooks,
    and its messages give no remedy.
    """
    content = [
        {key: item[key] for key in item.keys() - {"metadata", "status"}} for item in (review.new, review.old)
    ]
    if review.operation == "DELETE" or content[0] == content[1]:
        return None
    parsed, old = shape.parse(kind, content[0] | {"metadata": review.new["metadata"]}), None
    if limits.check(parsed):
        with contextlib.suppress(Invalid):
            old = shape.parse(kind, review.old) if review.old else None
        problems.refuse_errors(limits.check(parsed, old))
    return parsed


def parse_and_check_blanks(review: Review, kind: type[R]) -> tuple[R | None, list[Problem]]:
    """As `parse_if_edited`, with the problems of any blank keys that `kubectl apply` dropped."""
    parsed = parse_if_edited(review, kind)
    return parsed, shape.blanks_applied(kind, review.new) if parsed else []


async def drive_problems(context: Context, review: Review, drive: Drive) -> list[Problem]:
    found = list(drives.check(drive, most_permissions=context.settings.max_permissions))
    if review.old:
        found += drives.against_old(review.new["spec"], review.old["spec"])
    if drive.spec.restore and review.new["spec"]["restore"] != review.old.get("spec", {}).get("restore"):
        if snapshot := await review.client.find(
            api.DRIVE_SNAPSHOTS, review.namespace, drive.spec.restore.snapshot
        ):
            found += drives.against_snapshot(drive, snapshot)
        if writer := review.old.get("status", {}).get("writer"):
            message = f"Sandbox {writer['sandbox']} is writing; the Drive is rolled back once it is paused"
            found.append(Problem("spec.restore", message, warning=True))
    if drive.spec.failover_after != DriveSpec().failover_after and not context.settings.store.url:
        message = "has no effect while Drives are kept on one node; set the chart's store.url"
        found.append(Problem("spec.failoverAfter", message, warning=True))
    return found


async def secret_problems(context: Context, review: Review, sandbox: Sandbox) -> list[Problem]:
    """Only warn, since the secret can be stored later. Only its owner may learn whether it exists."""
    stated, before = sandbox.spec.access, review.old.get("spec", {}).get("access", {}).get("secrets", ())
    if stated is None or stated.mode != "Collaborated" or review.user != sandbox.spec.owner:
        return []
    found = []
    for index, name in enumerate(stated.secrets):
        key = context.settings.namespace, private_secrets.stored_name(review.namespace, review.user, name)
        if name not in before and not (
            key in review.cache.secrets.items or await review.client.find(api.SECRETS, *key)
        ):
            message = f"you have no private secret {name!r}; store it with `sandgate secret set`"
            found.append(Problem(f"spec.access.secrets[{index}]", message, warning=True))
    return found


async def sandbox_problems(review: Review, sandbox: Sandbox) -> list[Problem]:
    found = list(sandboxes.check(sandbox))
    if entry.is_shared_name(owner := sandbox.spec.owner or "") and access.sharing(sandbox).mode != "Shared":
        message = f"everyone who assumes that role is {owner}, and can enter; {entry.SHARED_NAME_REMEDY}"
        found.append(Problem("spec.access.mode", message, warning=True))
    template = await _template_of(review, sandbox)
    if template is not None:
        found += sandboxes.against_template(sandbox, template)
    if review.operation == "UPDATE":
        return [*sandboxes.against_old(review.new["spec"], review.old["spec"]), *found]

    wanted = {mount.drive for mount in sandbox.spec.mounts if mount.drive}
    known = {
        name: drive
        for name in wanted
        if isinstance(drive := review.cache.drives.get((review.namespace, name)), Drive)
    }
    if known.keys() == wanted and not any(sandboxes.against_drives(sandbox, template, known)):
        # The cache shows no fault. If it is out of date, the reconcile finds the fault later.
        return found
    # Ask the API server before refusing: the same `kubectl apply` has often only just created the Drive.
    existing = {}
    for item in await asyncio.gather(
        *(review.client.find(api.DRIVES, review.namespace, name) for name in wanted)
    ):
        with contextlib.suppress(Invalid):
            if item is not None and "deletionTimestamp" not in item["metadata"]:
                existing[item["metadata"]["name"]] = shape.parse(Drive, item)
    return [*found, *sandboxes.against_drives(sandbox, template, existing)]


async def _template_of(review: Review, sandbox: Sandbox) -> TemplateSpec | None:
    """None if the template cannot be known yet. The reconcile then does the check."""
    with contextlib.suppress(Invalid, Blocked):
        if review.old and (
            kept := stamps.read(sandbox.metadata.annotations, stamps.TEMPLATE, stamps.TemplateCopy)
        ):
            return kept.spec()
        if sandbox.spec.may_inherit_template:
            return None
        version = review.origin.template_version if review.origin else None
        item = await review.read_current(review.cache.templates, sandbox.spec.template, version)
        if item is not None:
            return shape.parse(SandboxTemplate, item).spec
        if sandbox.spec.template == names.DEFAULT_TEMPLATE:
            return TemplateSpec.model_validate(DEFAULT_SPEC)
    return None


async def pod_problems(context: Context, review: Review, template: TemplateSpec) -> list[Problem]:
    """Create the pod as a dry run, so that Kubernetes checks the fields that we only pass through."""
    spec = manifests.spec(
        template, default_image=context.settings.workspace_image, nodes=context.settings.sandbox_nodes
    )
    meta = {"namespace": review.namespace, "generateName": names.POD_PREFIX}
    pod = {"apiVersion": "v1", "kind": "Pod", "metadata": meta, "spec": spec}
    try:
        await review.client.create(api.PODS, pod, dryRun="All", fieldValidation="Strict")
    except api.ApiError as error:
        if error.code == 422:
            return [Problem(_template_field(each.get("field", "")), each["message"]) for each in error.causes]
        if error.code == 400:
            return [
                Problem("spec", f"{_POD_FIELD.sub('spec.pod.', str(error))}; see `kubectl explain pod.spec`")
            ]
        # Only warn: a quota, a Pod Security level or a missing RuntimeClass may change before a pod starts.
        if error.code == 403 and "service account" not in str(error):
            return [Problem("spec", f"a pod of this template would be refused now: {error}", warning=True)]
    return []


_POD_FIELD = re.compile(r"\bspec\.(?!containers)")


def _template_field(pod_field: str) -> str:
    return _POD_FIELD.sub("spec.pod.", pod_field).replace("spec.containers", "spec.workspaces")
