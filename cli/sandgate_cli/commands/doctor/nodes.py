"""The checks of each node, and of the store as its agents find it."""

from collections.abc import Iterator, Sequence

from sandgate import ApiError, names
from sandgate.client._text import Json
from sandgate_cli.commands.doctor import control, results
from sandgate_cli.commands.doctor.facts import AGENT, Facts
from sandgate_cli.commands.doctor.results import Result, unanswered
from sandgate_cli.output import text

_OLDEST_KERNEL = 5, 12
# From here on, the kernel can send a dead FUSE server's requests again.
_RESENDING_KERNEL = 6, 9
_AGENT_PODS = f"-l {names.COMPONENT_LABEL}=agent"


def examine(facts: Facts) -> Iterator[Result]:
    if isinstance(facts.nodes, ApiError):
        for check in ("agent", "kubelet", "kernel"):
            yield unanswered(check, facts.nodes, remedy="try again")
    else:
        nodes = [each for each in facts.nodes["items"] if _is_selected(each, facts)]
        yield from _agents(facts, nodes)
        nodes = [each for each in nodes if not _barring_taint(each, facts)]
        yield from _registrations(facts, nodes)
        yield from (_kernel(each, _can_resend(facts, each)) for each in nodes)
    yield from _links(facts)
    yield from _store(facts)


def _pod_spec(facts: Facts) -> Json | None:
    return None if isinstance(facts.daemon_set, ApiError) else facts.daemon_set["spec"]["template"]["spec"]


def _is_selected(node: Json, facts: Facts) -> bool:
    selector: Json = (_pod_spec(facts) or {}).get("nodeSelector", {"kubernetes.io/os": "linux"})
    return bool(selector.items() <= node["metadata"].get("labels", {}).items()) and not _is_left_out(
        node, facts
    )


def _is_left_out(node: Json, facts: Facts) -> bool:
    """By `agent.affinity`: the DaemonSet has all the pods that it wants, and none of them is here."""
    if isinstance(facts.daemon_set, ApiError) or isinstance(facts.agent_pods, ApiError):
        return False
    status, pods = facts.daemon_set.get("status", {}), facts.agent_pods["items"]
    has_affinity = "nodeAffinity" in (_pod_spec(facts) or {}).get("affinity", {})
    absent = all(each["spec"].get("nodeName") != node["metadata"]["name"] for each in pods)
    return (
        has_affinity
        and absent
        and status.get("desiredNumberScheduled") == status.get("currentNumberScheduled")
    )


def _barring_taint(node: Json, facts: Facts) -> str | None:
    """Kubernetes' own taints are a node's troubles, and no choice to keep the agent away."""
    if (spec := _pod_spec(facts)) is None:
        return None
    for taint in node["spec"].get("taints", ()):
        chosen = taint["effect"] != "PreferNoSchedule" and not taint["key"].startswith("node.kubernetes.io/")
        if chosen and not any(_tolerates(each, taint) for each in spec.get("tolerations", ())):
            return str(taint["key"])
    return None


def _tolerates(toleration: Json, taint: Json) -> bool:
    fits = all(toleration.get(field) in (None, "", taint[field]) for field in ("key", "effect"))
    same_value = toleration.get("value", "") == taint.get("value", "")
    return fits and (toleration.get("operator") == "Exists" or same_value)


def _agents(facts: Facts, nodes: Sequence[Json]) -> Iterator[Result]:
    starts = f"the operator starts the agents; see: {control.logs(facts)}"
    if isinstance(facts.daemon_set, ApiError):
        yield unanswered("agent", facts.daemon_set, remedy=starts)
    elif isinstance(facts.agent_pods, ApiError):
        yield unanswered("agent", facts.agent_pods, remedy="try again")
    else:
        if all(_barring_taint(each, facts) for each in nodes):
            yield Result(
                "agent", "fail", "no node may run one", "check agent.nodeSelector and agent.tolerations"
            )
        pods = {each["spec"].get("nodeName"): each for each in facts.agent_pods["items"]}
        yield from (_agent(facts, each, pods.get(each["metadata"]["name"])) for each in nodes)


def _agent(facts: Facts, node: Json, pod: Json | None) -> Result:
    name = node["metadata"]["name"]
    if pod is None and (taint := _barring_taint(node, facts)):
        remedy = "for sandboxes to run there, add it to agent.tolerations"
        return Result("agent", "warn", f"none, for the taint {taint}", remedy, name)
    if not _is_ready(node):
        return Result("agent", "fail", "the node is not ready", f"see: kubectl describe node {name}", name)
    if pod is None:
        look = f"see: kubectl -n {facts.system} describe daemonset {AGENT}"
        remedy = f"its namespace must allow privileged pods; {look}"
        return Result("agent", "fail", "it has no pod", remedy, name)
    if not _is_ready(pod):
        states = (each["state"].get("waiting", {}) for each in pod["status"].get("containerStatuses", ()))
        why = next((f" ({each['reason']})" for each in states if "reason" in each), "")
        remedy = f"see: kubectl -n {facts.system} describe pod {pod['metadata']['name']}"
        return Result("agent", "fail", f"its pod is not ready{why}", remedy, name)
    return Result("agent", "ok", "running", node=name)


def _is_ready(item: Json) -> bool:
    conditions = item["status"].get("conditions", ())
    return any((each["type"], each["status"]) == ("Ready", "True") for each in conditions)


def _registrations(facts: Facts, nodes: Sequence[Json]) -> Iterator[Result]:
    if isinstance(facts.csi_nodes, ApiError):
        yield unanswered("kubelet", facts.csi_nodes, remedy="try again")
        return
    drivers = {
        each["metadata"]["name"]: each["spec"].get("drivers") or () for each in facts.csi_nodes["items"]
    }
    for meta in (each["metadata"] for each in nodes):
        name = meta["name"]
        if not any(each["name"] == names.CSI_DRIVER for each in drivers.get(name, ())):
            remedy = "if the agent runs, set agent.kubeletDir to the kubelet's directory"
            yield Result("kubelet", "fail", "the agent is not registered", remedy, name)
        elif meta.get("labels", {}).get(names.AGENT_NODE_LABEL) != "true":
            remedy = (
                f"no sandbox is scheduled without it: kubectl label node {name} {names.AGENT_NODE_LABEL}=true"
            )
            yield Result("kubelet", "fail", "the node has lost the agent's label", remedy, name)
        else:
            yield Result("kubelet", "ok", "the agent is registered", node=name)


def _can_resend(facts: Facts, node: Json) -> bool | None:
    """What the node's agent found, if it has tried. Distributions add that to older kernels."""
    agents = () if isinstance(facts.agents, ApiError) else facts.agents["items"]
    found = (each.get("abilities") or {} for each in agents if each["node"] == node["metadata"]["name"])
    return next((each.get("resend") for each in found), None)


def _kernel(node: Json, can_resend: bool | None) -> Result:
    name, written = node["metadata"]["name"], node["status"].get("nodeInfo", {}).get("kernelVersion", "")
    version = results.version(written)
    if version is None:
        return Result(
            "kernel", "warn", f"{written!r} is no version", "see that it is Linux 5.12 or later", name
        )
    if version < _OLDEST_KERNEL:
        remedy = "upgrade it, or leave the node out with agent.nodeSelector"
        return Result("kernel", "fail", f"Linux {written} is older than 5.12", remedy, name)
    if not (version >= _RESENDING_KERNEL if can_resend is None else can_resend):
        remedy = "upgrade it if you can: before 6.9, a worker's crash replaces its pod"
        return Result(
            "kernel", "warn", f"Linux {written} works, but cannot resend a FUSE request", remedy, name
        )
    return Result("kernel", "ok", f"Linux {written}", node=name)


def _links(facts: Facts) -> Iterator[Result]:
    if isinstance(facts.agents, ApiError):
        yield unanswered("link", facts.agents, remedy="this needs the data API; mend that first")
        return
    if not facts.agents["items"]:
        yield Result("link", "fail", "the operator knows of no agent", f"see: {control.logs(facts)}")
    for each in sorted(facts.agents["items"], key=lambda each: each["node"]):
        if each["connected"]:
            yield Result("link", "ok", "the operator reaches the agent", node=each["node"])
            yield _keeper(facts, each)
        else:
            remedy = f"let the operator's pods reach the agents' on port {names.AGENT_PORT}"
            yield Result("link", "fail", "the operator cannot reach the agent", remedy, each["node"])


def _keeper(facts: Facts, agent: Json) -> Result:
    if agent.get("keeper"):
        return Result("keeper", "ok", "mounts would outlive the agent", node=agent["node"])
    remedy = f"see: kubectl -n {facts.system} describe pods -l {names.COMPONENT_LABEL}=keeper"
    return Result(
        "keeper", "warn", "none, so a restart of the agent replaces its pods", remedy, agent["node"]
    )


def _store(facts: Facts) -> Iterator[Result]:
    if isinstance(facts.agents, ApiError):
        yield unanswered("store", facts.agents, remedy="this needs the data API; mend that first")
        return
    store, asked = facts.agents["store"], [each for each in facts.agents["items"] if each["connected"]]
    faulty = [each for each in asked if each["storeFault"]]
    if store is None:
        yield Result("store", "fail", "there is none yet", "start an agent, or set store.url")
    elif faulty:
        remedy = f"check store.url and its credentials; see: kubectl -n {facts.system} logs {_AGENT_PODS}"
        yield from (Result("store", "fail", each["storeFault"], remedy, each["node"]) for each in faulty)
    elif "://" in store and asked:
        yield Result("store", "ok", f"{store} works for {text.count(len(asked), 'agent')}")
    elif any(store.endswith(f" {each['node']}") for each in asked):
        yield Result(
            "store", "warn", f"{store} works, but is lost with that node", "set store.url to a bucket"
        )
    else:
        yield Result("store", "fail", f"no agent could try {store}", "mend the agents first")
