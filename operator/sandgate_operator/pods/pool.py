"""A template's idle pods: which are ours, which are ready, and which to take.

Anyone can copy a pod's labels. So the operator signs each pool pod's UID, in an annotation called the seal,
and ignores unsigned pods. Nobody can then plant a pod in the pool.
"""

import hashlib
import json
from collections.abc import Collection

from sandgate import assignment, checkpoints, names, pools
from sandgate.models.base import Json
from sandgate.models.template import PodOptions, TemplateSpec
from sandgate_operator.kube import api
from sandgate_operator.kube.cache import Key
from sandgate_operator.pods import manifests, pod_status
from sandgate_operator.runtime.context import Context

SEAL_ANNOTATION = f"{names.PREFIX}seal"


def revision(context: Context, template: TemplateSpec) -> str:
    """A digest of all that shapes an idle pod. It leaves out path rules and hosts, which a claim brings."""
    hosts = {"__all__": {"lockdown": {"egress": {"hosts"}}}}
    stated = template.model_dump_json(
        exclude={"pool": True, "volume_mounts": {"__all__": {"acls"}}, "workspaces": hosts}
    )
    made = json.dumps(
        manifests.spec(
            template, default_image=context.settings.workspace_image, nodes=context.settings.sandbox_nodes
        )
    )
    return hashlib.sha256(f"{stated}{made}".encode()).hexdigest()[:16]


def seal(context: Context, pod: Json, of_revision: str) -> str:
    return f"{of_revision}.{context.keyring.signer.seal(pod['metadata']['uid'], of_revision)}"


def sealed_revision(context: Context, pod: Json) -> str | None:
    """The revision in the pod's seal, or None if the seal is missing or forged."""
    found: str = pod["metadata"].get("annotations", {}).get(SEAL_ANNOTATION, "")
    stated = found.partition(".")[0]
    return stated if found == seal(context, pod, stated) else None


def unclaimed_pods(context: Context, template: Key) -> list[Json]:
    table = context.cache.pods
    found = (table.items[key] for key in table.tagged(template[0], f"pool/{template[1]}"))
    return [
        pod
        for pod in found
        if pod["metadata"]["uid"] not in context.reserved_pods and not claimant(context, pod)
    ]


def claimant(context: Context, pod: Json) -> str | None:
    """The Sandbox that has claimed the pod. Its agent decides that, by accepting only the first claim."""
    report = context.agents.report(pod["spec"].get("nodeName"), pod["metadata"]["uid"])
    return report.sandbox or None if report else None


def report_of(context: Context, pod: Json) -> assignment.Report | None:
    link = context.agents.find(pod["spec"].get("nodeName"))
    return link.current_report(pod["metadata"]["uid"]) if link else None


def is_usable(context: Context, pod: Json, of_revision: str) -> bool:
    """Whether the pod is ready to be claimed, or may become so."""
    node, report = pod["spec"].get("nodeName"), report_of(context, pod)
    if node and not pools.is_open(
        context.cache.nodes.items.get(("", node)), pod["spec"].get("tolerations", ())
    ):
        return False
    restarted = any(each["restartCount"] for each in pod["status"].get("containerStatuses", ()))
    link = context.agents.find(node)
    forgotten = link and pod["metadata"]["uid"] not in link.reports and pod_status.images(pod)
    unfit = (
        pod_status.why_finished(pod) or restarted or forgotten or (report and (report.lost or report.spent))
    )
    return not unfit and sealed_revision(context, pod) == of_revision


def as_idle(context: Context, pod: Json) -> pools.Idle:
    report, meta = report_of(context, pod), pod["metadata"]
    ready = report is not None and report.applied and not report.error and not pod_status.why_not_running(pod)
    return pools.Idle(meta["name"], pod["spec"].get("nodeName"), meta["creationTimestamp"], ready)


def choose(
    context: Context,
    sandbox: Json,
    template: TemplateSpec,
    *,
    near: Collection[str],
    checkpoint: checkpoints.Checkpoint | None,
) -> Json | None:
    """The best idle pod for this Sandbox, or None if it has to start cold."""
    pool = unclaimed_pods(context, (sandbox["metadata"]["namespace"], sandbox["spec"]["template"]))
    waiting = {pod["metadata"]["name"]: pod for pod in pool}
    wanted = revision(context, template) if waiting else ""
    for idle in pools.best_first([as_idle(context, pod) for pod in pool], near=near):
        if is_usable(context, pod := waiting[idle.name], wanted) and _can_restore(context, pod, checkpoint):
            return pod
    return None


async def relabel(context: Context, pod: Json, sandbox: Json, options: PodOptions) -> None:
    label = api.pointer("labels", names.POOL_LABEL)
    operations = [
        {"op": "remove", "path": label},
        {
            "op": "add",
            "path": api.pointer("labels", names.SANDBOX_LABEL),
            "value": sandbox["metadata"]["name"],
        },
        {"op": "add", "path": "/metadata/ownerReferences", "value": [manifests.owner_reference(sandbox)]},
        *(
            {"op": "add", "path": api.pointer("annotations", key), "value": value}
            for key, value in manifests.eviction_hints(options, idle=False).items()
        ),
    ]
    context.cache.pods.put(await context.api.patch(api.PODS, pod, operations))


def _can_restore(context: Context, pod: Json, checkpoint: checkpoints.Checkpoint | None) -> bool:
    return checkpoint is None or (
        pod_status.runs_images(pod, checkpoint.images)
        and checkpoint.architecture in (None, context.architecture_of(pod["spec"]["nodeName"]))
    )
