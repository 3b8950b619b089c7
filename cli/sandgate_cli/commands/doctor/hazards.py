"""What a platform does that Sandgate has to be told of, or cannot make up for. Else there is no row."""

from collections.abc import Iterator

from sandgate import ApiError, entry, pools
from sandgate.client._text import Json
from sandgate_cli.commands.doctor.facts import Facts
from sandgate_cli.commands.doctor.results import Result

_KARPENTER_LABEL = "karpenter.sh/nodepool"


def examine(facts: Facts) -> Iterator[Result]:
    if not isinstance(facts.valid_trial, ApiError):
        user = facts.valid_trial.get("spec", {}).get("owner", "")
        if entry.is_shared_name(user):
            yield Result("identity", "warn", f"everyone with your role is {user}", entry.SHARED_NAME_REMEDY)
    cilium = {} if isinstance(facts.cilium, ApiError) else facts.cilium.get("data", {})
    balances = "true" in (cilium.get("kube-proxy-replacement"), cilium.get("bpf-lb-sock"))
    if balances and cilium.get("bpf-lb-sock-hostns-only") != "true":
        message = "Cilium turns a Service's address into a pod's before Lockdown's egress sees it"
        yield Result("network", "warn", message, "set Cilium's socketLB.hostNamespaceOnly to true")
    if isinstance(facts.agents, ApiError):
        return
    nodes = [] if isinstance(facts.nodes, ApiError) else facts.nodes["items"]
    scaled = any(_KARPENTER_LABEL in each["metadata"].get("labels", {}) for each in nodes)
    if scaled and facts.agents.get("requireAgentLabel", True):
        message = "Karpenter adds no node for a pod that needs the agent's label"
        yield Result("autoscaler", "warn", message, "set sandboxes.requireAgentLabel to false")
    namespaced = {each["metadata"]["name"] for each in nodes if pools.has_user_namespaces(each)}
    for each in sorted(facts.agents["items"], key=lambda each: each["node"]):
        if each.get("abilities"):
            yield from _abilities(
                each["node"], each["abilities"], has_user_namespaces=each["node"] in namespaced
            )


def _abilities(node: str, can: Json, *, has_user_namespaces: bool) -> Iterator[Result]:
    leave_out = "load the module, or leave the node out with agent.affinity"
    if not can["fuse"]:
        yield Result("abilities", "fail", "nothing can be mounted through /dev/fuse", leave_out, node)
    if not can["firewall"]:
        yield Result("abilities", "fail", "nftables refuses a pod's firewall", leave_out, node)
    elif not can["cgroup_rules"]:
        message = (
            "nftables cannot match a cgroup, so a pod's workspaces must have the same egress, and no `hosts`"
        )
        remedy = "use cgroup v2, and Linux 5.13 or later with CONFIG_NFT_SOCKET"
        yield Result("abilities", "warn", message, remedy, node)
    elif can.get("redirects") is False:
        message = "nftables cannot redirect, so no workspace can have `hosts`"
        yield Result("abilities", "warn", message, "load nft_chain_nat and nft_redir", node)
    elif can.get("packet_log") is False:
        message = "nftables cannot log, so refusals under `cidrs` and `ports` are not audited"
        yield Result("abilities", "warn", message, "load nft_log and nfnetlink_log", node)
    elif can["fuse"]:
        yield Result("abilities", "ok", "FUSE, the firewall and egress rules work", node=node)
    if can.get("idmap") is not None:
        works = can["idmap"] and has_user_namespaces
        lacking = "its container runtime" if can["idmap"] else "its kernel"
        message = "pods can have `hostUsers: false`" if works else f"{lacking} cannot do `hostUsers: false`"
        yield Result("abilities", "ok", message, node=node)
    if seconds := can["panics_after"]:
        message = (
            f"the kernel panics over a call that waits {seconds} s, so a slow agent restart replaces pods"
        )
        yield Result(
            "abilities", "warn", message, "set kernel.hung_task_panic to 0, or pre-pull images", node
        )
