"""What a change to a pod, a node or a Secret means."""

import math
import time

import kopf

from sandgate import failover, names, pools, secrets
from sandgate.models.base import Json
from sandgate.reasons import Reason
from sandgate_operator.handlers import agents
from sandgate_operator.handlers.registry import REGISTRY, cached
from sandgate_operator.kube import api, private_secrets
from sandgate_operator.runtime.context import Context
from sandgate_operator.runtime.queues import INSTALLATION

# Helm removes the operator within this time of its hook's end. If it has not, the Sandboxes start again.
_AFTER_HOOK_SECONDS = 60


@kopf.on.event(*api.PODS.selector, registry=REGISTRY)
@cached(api.PODS)
def pod_changed(context: Context, old: Json | None, new: Json | None) -> None:
    pod, own_namespace = new or old or {}, context.settings.namespace
    meta = pod["metadata"]
    labels = meta.get("labels", {})
    if sandbox := labels.get(names.SANDBOX_LABEL):
        context.queues.sandboxes.add((meta["namespace"], sandbox))
        # Its agent may never have received the claim, and so may still report it as an idle pod.
        report = context.agents.report(pod["spec"].get("nodeName"), meta["uid"])
        if report and report.pooled:
            agents.report_changed(context, report)
    elif template := labels.get(names.POOL_LABEL):
        context.queues.templates.add((meta["namespace"], template))
    elif (
        meta["namespace"] == own_namespace and labels.get(names.COMPONENT_LABEL) == names.UNINSTALL_COMPONENT
    ):
        _uninstall_hook_changed(
            context, running=bool(new and new["status"].get("phase") in ("Pending", "Running"))
        )
    elif meta["namespace"] == own_namespace:
        pods = context.cache.pods
        context.agents.sync_with_pods(pods.items[key] for key in pods.tagged(own_namespace, "agent"))
        context.queues.installation.add(INSTALLATION)


def _uninstall_hook_changed(context: Context, *, running: bool) -> None:
    soon = min(context.uninstalling_until, time.monotonic() + _AFTER_HOOK_SECONDS)
    context.uninstalling_until = math.inf if running else soon
    context.queues.sandboxes.add(*context.cache.sandboxes.items)
    context.queues.templates.add(*context.cache.templates.items)


@kopf.on.event(*api.NODES.selector, registry=REGISTRY)
@cached(api.NODES)
def node_changed(context: Context, old: Json | None, new: Json | None) -> None:
    queues, cache = context.queues, context.cache
    # If the node went silent or came back, the time at which its Drives fail over has changed.
    if failover.seconds_left(old, patience=0, now=0) != failover.seconds_left(new, patience=0, now=0):
        queues.sandboxes.add(*cache.sandboxes.items)
        queues.drives.add(*cache.drives.items)
    if _schedulability(old) != _schedulability(new):
        queues.templates.add(*cache.templates.items)


def _schedulability(node: Json | None) -> object:
    return node and (pools.is_open(node, ()), node["spec"].get("taints"))


@kopf.on.event(*api.SECRETS.selector, registry=REGISTRY)
@cached(api.SECRETS)
def secret_changed(context: Context, old: Json | None, new: Json | None) -> None:
    secret = new or old or {}
    # A private secret is stored in our namespace, and names the one that it is for.
    namespace = (private_secrets.describe(secret) or secret["metadata"])["namespace"]
    context.queues.sandboxes.add(*context.cache.sandboxes.tagged(namespace, "all"))
    before, scope = (
        each and each["metadata"].get("labels", {}).get(names.SECRET_LABEL) for each in (old, new)
    )
    known = scope in (None, before, *secrets.ORG_SCOPES) or private_secrets.describe(secret)
    if context.is_leader and not known:
        message = (
            f"No Sandbox gets this Secret; set its label {names.SECRET_LABEL} to shared, "
            "admin-only or egress."
        )
        about = {"apiVersion": "v1", "kind": "Secret", "metadata": secret["metadata"]}
        context.events.post(about, Reason.SECRET_IGNORED, message)
