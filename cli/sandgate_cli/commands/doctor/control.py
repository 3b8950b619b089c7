"""The checks of what the chart installs: the kinds, the operator, admission and the data API."""

from sandgate import ApiError, crds, stamps
from sandgate_cli.commands.doctor import results
from sandgate_cli.commands.doctor.facts import OPERATOR, Facts
from sandgate_cli.commands.doctor.results import REINSTALL, Result, unanswered
from sandgate_cli.output import text

_OLDEST_KUBERNETES = 1, 30
_MANIFESTS, _ENTRY = "manifests.sandgate.dev", "entry.sandgate.dev"

_MUST_REACH = "the API server must reach the operator's pods on"


def examine(facts: Facts) -> list[Result]:
    checks = (
        _kubernetes,
        _kinds,
        _operator,
        _leader,
        _webhooks,
        _admission,
        _pod_guards,
        _data_api,
        _csi_driver,
    )
    return [check(facts) for check in checks]


def logs(facts: Facts) -> str:
    return f"kubectl -n {facts.system} logs -l app.kubernetes.io/component=operator"


def _kubernetes(facts: Facts) -> Result:
    if isinstance(facts.version, ApiError):
        return unanswered("kubernetes", facts.version, remedy="check --kubeconfig and --context")
    written = facts.version.get("gitVersion", "")
    if (results.version(written) or (0, 0)) < _OLDEST_KUBERNETES:
        return Result("kubernetes", "fail", f"{written} is too old", "upgrade the cluster to 1.30 or later")
    return Result("kubernetes", "ok", written)


def _kinds(facts: Facts) -> Result:
    if isinstance(facts.kinds, ApiError):
        return unanswered("crds", facts.kinds, remedy=REINSTALL)
    served = {each["name"] for each in facts.kinds["resources"]}
    if missing := [kind.plural for kind in crds.KINDS if kind.plural not in served]:
        return Result("crds", "fail", f"not served: {', '.join(missing)}", REINSTALL)
    return Result("crds", "ok", f"all {len(crds.KINDS)} kinds are served")


def _operator(facts: Facts) -> Result:
    if isinstance(facts.deployment, ApiError):
        return unanswered("operator", facts.deployment, remedy=REINSTALL)
    wanted, ready = facts.deployment["spec"]["replicas"], facts.deployment["status"].get("readyReplicas", 0)
    said = f"{ready} of {text.count(wanted, 'replica')} ready in {facts.system}"
    if ready < wanted:
        look = f"see: kubectl -n {facts.system} describe pods -l app.kubernetes.io/component=operator"
        return Result("operator", "warn" if ready else "fail", said, look)
    if wanted < 2:
        remedy = "set operator.replicas to 2: while none answers, no namespace can be deleted"
        return Result("operator", "warn" if wanted else "fail", said, remedy)
    return Result("operator", "ok", said)


def _leader(facts: Facts) -> Result:
    remedy = f"nothing is reconciled without one; see: {logs(facts)}"
    if isinstance(facts.lease, ApiError):
        return unanswered("leader", facts.lease, remedy=remedy)
    spec = facts.lease["spec"]
    if not (holder := spec.get("holderIdentity")):
        return Result("leader", "fail", f"no replica holds the Lease {OPERATOR}", remedy)
    if (age := text.since(spec["renewTime"], facts.now)) > spec["leaseDurationSeconds"]:
        return Result("leader", "fail", f"{holder} last renewed the Lease {text.duration(age)} ago", remedy)
    return Result("leader", "ok", holder)


def _webhooks(facts: Facts) -> Result:
    for fact, wanted in ((facts.mutating, [_MANIFESTS]), (facts.validating, [_MANIFESTS, _ENTRY])):
        if isinstance(fact, ApiError):
            return unanswered("webhooks", fact, remedy=REINSTALL)
        hooks = {each["name"]: each for each in fact.get("webhooks", ())}
        for name in wanted:
            if name not in hooks:
                return Result("webhooks", "fail", f"{name} is missing", REINSTALL)
            if not hooks[name]["clientConfig"].get("caBundle"):
                return Result(
                    "webhooks", "fail", f"{name} has no CA", f"the leader adds it; see: {logs(facts)}"
                )
            if hooks[name].get("failurePolicy") == "Ignore":
                return Result("webhooks", "fail", f"{name} lets everything in while it is down", REINSTALL)
    return Result("webhooks", "ok", "all are registered, and have their CA")


def _admission(facts: Facts) -> Result:
    valid, invalid = facts.valid_trial, facts.invalid_trial
    remedy = f"{_MUST_REACH} operator.ports.admission (port 8443 by default); see: {logs(facts)}"
    if isinstance(valid, ApiError):
        if (
            results.forbidden(valid)
            or str(valid).startswith("namespaces ")
            or "being terminated" in str(valid)
        ):
            why = f"you cannot create a Drive in {facts.namespace}, even as a dry run"
            return Result("admission", "skipped", why, "name a namespace where you can, with -n")
        return Result("admission", "fail", str(valid), REINSTALL if valid.code == 404 else remedy)
    if stamps.ORIGIN not in valid["metadata"].get("annotations", {}):
        return Result("admission", "fail", "the mutating webhook was not asked about a Drive", REINSTALL)
    if not isinstance(invalid, ApiError):
        return Result("admission", "fail", "an invalid Drive was accepted", REINSTALL)
    if "spec.source: " not in str(invalid):
        return Result("admission", "fail", str(invalid), remedy)
    return Result("admission", "ok", "in a dry run, a valid Drive is accepted and an invalid one refused")


def _pod_guards(facts: Facts) -> Result:
    for fact in (facts.pod_policy, facts.pod_binding):
        if isinstance(fact, ApiError):
            return unanswered("pod-guards", fact, remedy=REINSTALL)
    return Result("pod-guards", "ok", "the admission policy for pods is bound")


def _data_api(facts: Facts) -> Result:
    if isinstance(facts.data_api, ApiError):
        look = "see: kubectl describe apiservice v1alpha1.data.sandgate.dev"
        remedy = f"{_MUST_REACH} operator.ports.data (port 8444 by default); {look}"
        return unanswered(
            "data-api", facts.data_api, remedy=REINSTALL if facts.data_api.code == 404 else remedy
        )
    return Result("data-api", "ok", "it answers")


def _csi_driver(facts: Facts) -> Result:
    if isinstance(facts.csi_driver, ApiError):
        return unanswered("csi-driver", facts.csi_driver, remedy=REINSTALL)
    return Result("csi-driver", "ok", "it is declared")
