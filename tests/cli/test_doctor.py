"""`sandgate doctor`: each check can fail, against a scripted API server."""

import json
import types

import pytest
from cli import apiserver

from sandgate import crds, stamps

NOW = "2020-01-01T00:00:00Z"
PATHS = {
    "version": "/version",
    "kinds": "/apis/sandgate.dev/v1alpha1",
    "operator": "/namespaces/sys/deployments/sandgate-operator",
    "lease": "/namespaces/sys/leases/sandgate-operator",
    "mutating": "/mutatingwebhookconfigurations/sandgate",
    "validating": "/validatingwebhookconfigurations/sandgate",
    "policy": "/validatingadmissionpolicies/sandgate-pods",
    "binding": "/validatingadmissionpolicybindings/sandgate-pods",
    "data": "/apis/data.sandgate.dev/v1alpha1",
    "driver": "/csidrivers/sandgate.dev",
    "daemons": "/namespaces/sys/daemonsets/sandgate-agent",
    "pods": "/namespaces/sys/pods",
    "nodes": "/api/v1/nodes",
    "csinodes": "/csinodes",
    "agents": "/agents",
    "cilium": "/configmaps/cilium-config",
}
ABLE = {"fuse": True, "firewall": True, "cgroup_rules": True, "panics_after": None}
GONE = 404, "not found"
DOWN = 503, "service unavailable"
FORBIDDEN = 403, 'x is forbidden: User "bob" cannot get resource "things" in API group ""'


def healthy():
    def hooks(*names):
        client = {"service": {"namespace": "sys"}, "caBundle": "Q0E="}
        return {
            "webhooks": [{"name": f"{name}.sandgate.dev", "clientConfig": dict(client)} for name in names]
        }

    def each_node(make):
        return {"items": [make(name) for name in ("n1", "n2")]}

    def ready():
        return {"conditions": [{"type": "Ready", "status": "True"}]}

    linux = {"kubernetes.io/os": "linux"}
    return {
        "version": {"gitVersion": "v1.30.2-eks"},
        "kinds": {"resources": [{"name": kind.plural} for kind in crds.KINDS]},
        "operator": {"spec": {"replicas": 2}, "status": {"readyReplicas": 2}},
        "lease": {"spec": {"holderIdentity": "op-1", "renewTime": NOW, "leaseDurationSeconds": 15}},
        "mutating": hooks("manifests"),
        "validating": hooks("manifests", "entry")
        | {"metadata": {"annotations": {"meta.helm.sh/release-namespace": "sys"}}},
        "valid": {"metadata": {"annotations": {stamps.ORIGIN: "{}"}}},
        "invalid": (400, 'admission webhook "m" denied the request: spec.source: give exactly one'),
        **{name: {} for name in ("policy", "binding", "data", "driver")},
        "daemons": {"spec": {"template": {"spec": {"nodeSelector": linux}}}},
        "pods": each_node(
            lambda name: {"metadata": {"name": "a"}, "spec": {"nodeName": name}, "status": ready()}
        ),
        "nodes": each_node(
            lambda name: {
                "metadata": {"name": name, "labels": linux | {"sandgate.dev/agent": "true"}},
                "spec": {},
                "status": ready() | {"nodeInfo": {"kernelVersion": "6.10.0-1-amd64"}},
            }
        ),
        "csinodes": each_node(
            lambda name: {"metadata": {"name": name}, "spec": {"drivers": [{"name": "sandgate.dev"}]}}
        ),
        "agents": each_node(
            lambda name: {"node": name, "connected": True, "storeFault": None, "pods": 0, "keeper": True}
        )
        | {"store": "s3://b"},
        "cilium": GONE,
    }


@pytest.fixture
def doctor(api, sandgate):
    answers = healthy()

    class Scripted(apiserver.Handler):
        def date_time_string(self, timestamp=None):
            return "Wed, 01 Jan 2020 00:00:05 GMT"

        def do_GET(self):
            path = self.path.partition("?")[0]
            self.reply(next((answers[name] for name, end in PATHS.items() if path.endswith(end)), FORBIDDEN))

        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            is_dry = self.path.endswith("/namespaces/team/drives?dryRun=All")
            self.reply(answers["invalid" if body["spec"] else "valid"] if is_dry else GONE)

        def reply(self, answer):
            if isinstance(answer, tuple):
                self.answer({"message": answer[1]}, answer[0])
            elif answer is not None:
                self.answer(answer)

    def change(where, value):
        *path, last = (int(part) if part.isdigit() else part for part in where.split())
        parent = answers
        for part in path:
            parent = parent[part]
        parent[last] = value

    def unwell(status=0):
        checks = json.loads(sandgate("doctor", "-o", "json", status=status).stdout)["checks"]
        return [each for each in checks if each["status"] != "ok"]

    api.RequestHandlerClass = Scripted
    return types.SimpleNamespace(answers=answers, change=change, unwell=unwell)


def test_a_sound_installation_is_all_ok(doctor, sandgate):
    lines = sandgate("doctor").stdout.splitlines()

    assert "kernel ok n1, n2: Linux 6.10.0-1-amd64" in [" ".join(line.split()) for line in lines]
    assert lines[-1] == "15 ok, 0 warnings, 0 failed, 0 skipped"


@pytest.mark.parametrize(
    ("where", "value", "verdict", "words"),
    [
        ("version gitVersion", "v1.29.9", "kubernetes fail", "1.30 or later"),
        ("kinds", GONE, "crds fail", "helm upgrade"),
        ("kinds resources 1 name", "other", "crds fail", "not served: drives"),
        ("operator", GONE, "operator fail", "helm upgrade"),
        ("operator status", {}, "operator fail", "0 of 2"),
        ("operator status readyReplicas", 1, "operator warn", "kubectl -n sys describe"),
        ("operator spec replicas", 1, "operator warn", "operator.replicas"),
        ("lease spec holderIdentity", "", "leader fail", "no replica holds"),
        ("lease spec renewTime", "2019-12-31T23:59:05.000000Z", "leader fail", "1m ago"),
        ("mutating", GONE, "webhooks fail", "helm upgrade"),
        ("validating webhooks 1 name", "other", "webhooks fail", "entry.sandgate.dev is missing"),
        ("validating webhooks 1 clientConfig caBundle", "", "webhooks fail", "has no CA"),
        ("validating webhooks 0 failurePolicy", "Ignore", "webhooks fail", "lets everything in"),
        ("valid", (500, "failed calling webhook: x509"), "admission fail", "x509"),
        ("valid", (403, "denied by some policy"), "admission fail", "some policy"),
        ("valid metadata", {}, "admission fail", "mutating webhook"),
        ("invalid", {}, "admission fail", "was accepted"),
        ("invalid", (500, "failed calling webhook"), "admission fail", "port 8443"),
        ("valid", (404, 'namespaces "team" not found'), "admission skipped", "with -n"),
        ("binding", GONE, "pod-guards fail", "helm upgrade"),
        ("data", DOWN, "data-api fail", "describe apiservice"),
        ("data", None, "data-api fail", "no answer"),
        ("driver", GONE, "csi-driver fail", "helm upgrade"),
        ("daemons", GONE, "agent fail", "the operator starts"),
        ("daemons spec template spec nodeSelector", {"a": "b"}, "agent fail", "agent.nodeSelector"),
        ("pods items 1 spec", {}, "agent fail n2", "privileged"),
        ("pods items 1 status conditions", [], "agent fail n2", "not ready"),
        ("nodes items 0 status conditions", [], "agent fail n1", "describe node n1"),
        ("csinodes items 1 spec drivers", None, "kubelet fail n2", "agent.kubeletDir"),
        ("nodes items 1 metadata labels sandgate.dev/agent", "", "kubelet fail n2", "kubectl label"),
        ("nodes items 0 status nodeInfo kernelVersion", "5.4.0", "kernel fail n1", "5.12"),
        ("nodes items 0 status nodeInfo kernelVersion", "6.8.0-45", "kernel warn n1", "6.9"),
        ("agents items 1 connected", False, "link fail n2", "7443"),
        ("agents items 1 keeper", False, "keeper warn n2", "component=keeper"),
        ("agents items 1 storeFault", "AccessDenied", "store fail n2", "AccessDenied"),
        ("agents items 1 abilities", ABLE | {"fuse": False}, "abilities fail n2", "/dev/fuse"),
        ("agents items 1 abilities", ABLE | {"firewall": False}, "abilities fail n2", "nftables"),
        ("agents items 1 abilities", ABLE | {"cgroup_rules": False}, "abilities warn n2", "NFT_SOCKET"),
        ("agents items 1 abilities", ABLE | {"panics_after": 120}, "abilities warn n2", "120 s"),
        ("agents items 1 abilities", ABLE | {"resend": False}, "kernel warn n2", "6.9"),
        ("valid spec", {"owner": "arn:role/dev/EKSGetTokenAuth"}, "identity warn", "of their own"),
        ("cilium", {"data": {"kube-proxy-replacement": "true"}}, "network warn", "hostNamespaceOnly"),
        ("nodes items 0 metadata labels karpenter.sh/nodepool", "a", "autoscaler warn", "requireAgentLabel"),
        ("agents store", None, "store fail", "store.url"),
        ("agents store", "the directory on node n1", "store warn", "lost with that node"),
        ("agents store", "the directory on node n3", "store fail", "no agent could try"),
    ],
)
def test_each_fault_is_found_by_its_own_check(doctor, where, value, verdict, words):
    doctor.change(where, value)

    (found,) = doctor.unwell(status=int("fail" in verdict))

    assert " ".join(filter(None, (found["check"], found["status"], found["node"]))) == verdict
    assert found["remedy"]
    assert words in found["message"] + found["remedy"]


def test_a_node_that_keeps_the_agent_away_is_no_failure(doctor):
    doctor.change("nodes items 1 spec taints", [{"key": "gpu", "effect": "NoSchedule"}])
    doctor.change("pods items 1 spec", {})
    doctor.change("csinodes items 1 spec", {})
    assert [(each["status"], each["node"]) for each in doctor.unwell()] == [("warn", "n2")]

    doctor.change("daemons spec template spec tolerations", [{"operator": "Exists"}])
    assert [each["check"] for each in doctor.unwell(status=1)] == ["agent", "kubelet"]


def test_a_node_that_the_agents_affinity_leaves_out_is_no_failure(doctor):
    doctor.change("daemons spec template spec affinity", {"nodeAffinity": {}})
    doctor.change("daemons status", {"desiredNumberScheduled": 1, "currentNumberScheduled": 1})
    doctor.change("pods items 1 spec", {})
    doctor.change("csinodes items 1 spec", {})

    assert doctor.unwell() == []


def test_what_the_caller_may_not_see_is_skipped(doctor, sandgate):
    doctor.answers.update(dict.fromkeys(doctor.answers, FORBIDDEN))

    assert sandgate("doctor").stdout.endswith("0 ok, 0 warnings, 0 failed, 14 skipped\n")


def test_what_a_node_says_cannot_drive_the_terminal(doctor, sandgate):
    doctor.change("agents items 0 storeFault", "a\x1b[2J\nstore ok")

    assert r"n1: a\x1b[2J\nstore ok" in sandgate("doctor", status=1).stdout
