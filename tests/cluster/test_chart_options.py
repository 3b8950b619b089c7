"""Watching only some namespaces, and certificates from cert-manager."""

import base64
import datetime
import json

import pytest
import yaml
from cluster import support
from cluster.support import SYSTEM, drive, mount, sandbox, system

from sandgate_operator.trust import pki

OPERATOR = f"system:serviceaccount:{SYSTEM}:sandgate-operator"
TRUSTING = (
    "mutatingwebhookconfiguration/sandgate",
    "validatingwebhookconfiguration/sandgate",
    "apiservice/v1alpha1.data.sandgate.dev",
)


def test_only_watched_namespaces_are_served_and_the_rest_lose_nothing(organisation, install):
    watched, other = organisation(), organisation()
    other.apply(support.template(), sandbox("running"), sandbox("paused"))
    other.ready("running", "paused")
    for name in ("running", "paused"):
        other.sh(name, "echo kept >/workspace/f")
    other.pause("paused")
    pod = other.status("running")["podName"]

    def collected():
        return system.get("configmap/sandgate-collection")["data"]["finished"]

    install(watchNamespaces=[watched.namespace], **{"store.collectEvery": "2s"})

    watched.apply(support.template(), drive(), sandbox("s", mount()))
    watched.ready("s")
    watched.sh("s", "echo served >/workspace/f")
    assert watched.sandgate("drive", "cat", "d:/f").stdout == "served\n"
    assert "watchNamespaces" in other.refusal(drive())
    assert "watchNamespaces" in other.refusal("exec", pod, "--", "true")
    assert "watchNamespaces" in other.refusal("get", "--raw", other.audit_route("running"))
    for kube, answer in ((watched, "yes"), (other, "no")):
        assert kube.as_(OPERATOR)("auth", "can-i", "list", "secrets", check=False).stdout.strip() == answer
    # Long enough for a checkpoint that nothing refers to to be swept and collected.
    rounds = set()
    support.eventually(lambda: rounds.add(collected()) or len(rounds) > 4)

    install()

    other.resume("paused")
    other.ready("running")
    assert [other.sh(name, "cat /workspace/f") for name in ("running", "paused")] == ["kept"] * 2
    assert other.status("running")["podName"] == pod


def definition(kind):
    version = {
        "name": "v1",
        "served": True,
        "storage": True,
        "schema": {"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": True}},
    }
    return {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": f"{kind.lower()}s.cert-manager.io"},
        "spec": {
            "group": "cert-manager.io",
            "scope": "Namespaced",
            "names": {"kind": kind, "plural": f"{kind.lower()}s"},
            "versions": [version],
        },
    }


@pytest.fixture
def cert_manager(installation):
    """Its two kinds. The test does by hand what its controllers would."""
    kinds = definition("Certificate"), definition("Issuer")
    system.apply(*kinds)
    system.apply(*kinds, verb=("wait", "--for=condition=Established"))
    yield
    system.apply(*kinds, verb=("delete",))
    system("delete", "secret/sandgate-operator-tls", "--ignore-not-found")


def issue(wanted):
    """Under a new authority each time, which it returns."""
    (host,) = wanted["spec"]["dnsNames"]
    made = pki.complete({}, service=host, now=datetime.datetime.now(datetime.UTC))
    data = {"tls.crt": made["operator.crt"].decode(), "tls.key": made["operator.key"].decode()}
    meta = {"name": wanted["spec"]["secretName"]}
    system.apply({"apiVersion": "v1", "kind": "Secret", "metadata": meta, "stringData": data})
    return base64.b64encode(made["ca.crt"]).decode()


def holders(item):
    hooks = enumerate(item.get("webhooks", ()))
    return {f"/webhooks/{n}/clientConfig": each["clientConfig"] for n, each in hooks} or {
        "/spec": item["spec"]
    }


def inject(bundle):
    for name in TRUSTING:
        item = system.get(name)
        assert (
            item["metadata"]["annotations"]["cert-manager.io/inject-ca-from"] == f"{SYSTEM}/sandgate-operator"
        )
        for path in holders(item):
            system.patch(name, f"{path}/caBundle", bundle)


def test_the_certificate_can_come_from_cert_manager(cert_manager, install, kube):
    enabled = f"--set-json=certManager={json.dumps({'enabled': True})}"
    rendered = yaml.safe_load_all(support.helm("template", "sandgate", support.CHART, enabled).stdout)
    (wanted,) = (
        each
        for each in rendered
        if (each["kind"], each["metadata"]["name"]) == ("Certificate", "sandgate-operator")
    )
    bundle = issue(wanted)

    support.helm("upgrade", "sandgate", support.CHART, "--wait", "--reset-values", enabled)

    support.eventually(lambda: len(support.own_pods("operator")) == 2)
    inject(bundle)
    support.eventually(support.installation_is_up)
    # A renewal is taken up with no restart, and the operator leaves the bundles alone.
    pods = {pod["metadata"]["uid"] for pod in support.own_pods("operator")}
    inject(bundle := issue(wanted))
    support.eventually(lambda: all(support.installation_is_up() for _ in range(3)))
    support.eventually(lambda: kube.apply(support.template(), sandbox(), check=False).returncode == 0)
    kube.ready("s")
    assert {each["caBundle"] for name in TRUSTING for each in holders(system.get(name)).values()} == {bundle}
    assert {pod["metadata"]["uid"] for pod in support.own_pods("operator")} == pods
