"""Which labels, annotations and priority a template may give its pods.

Runtimes, network plugins and cloud webhooks grant devices, addresses and identities by such keys, and nobody
can list them all. So a key with a prefix is refused unless that prefix is known to be harmless.
"""

from collections.abc import Collection, Iterator

from sandgate import names
from sandgate.models.template import PodOptions
from sandgate.validation import problems
from sandgate.validation.problems import Problem

HARMLESS_PREFIXES = "prometheus.io", "cluster-autoscaler.kubernetes.io", "karpenter.sh"
_OWN = names.PART_OF_LABEL, names.COMPONENT_LABEL


def check(pod: PodOptions, *, allowed_prefixes: Collection[str] = ()) -> Iterator[Problem]:
    for part, entries in (("labels", pod.labels), ("annotations", pod.annotations)):
        for key, value in (entries or {}).items():
            fault = _key_fault(key, allowed_prefixes) or problems.label_fault(
                key, value if part == "labels" else ""
            )
            if fault:
                yield Problem(f"spec.pod.{part}[{key[:80]}]", fault)
    if (pod.priority_class_name or "").startswith("system-"):
        yield Problem("spec.pod.priorityClassName", "is for the cluster's own pods; name another class")


def _key_fault(key: str, allowed_prefixes: Collection[str]) -> str | None:
    if key.startswith(names.PREFIX) or key in _OWN:
        return "only Sandgate sets it; remove it"
    # Runtimes use keys such as io.kubernetes.cri-o.Devices, which have dots and no slash.
    prefix = key.partition("/")[0] if "/" in key or "." in key else None
    if prefix is None or prefix in HARMLESS_PREFIXES or prefix in allowed_prefixes:
        return None
    return (
        "a key like this can grant a pod privileges; use a plain word, or have "
        f"{prefix[:80]} added to the chart's sandboxes.allowedKeyPrefixes"
    )
