"""What users' clusters do differently: imported images, meshes, autoscalers, ports and metadata services."""

import contextlib
import hashlib
import http.client
import io
import json
import socket
import ssl
import subprocess
import tarfile
import uuid

import pytest
import yaml
from cluster import support
from cluster.support import CHART, NODES, drive, eventually, helm, mount, sandbox, system, template

from sandgate_operator.agents import daemonsets
from sandgate_operator.config.settings import Settings

BUSYBOX = "/var/lib/sandgate/busybox"
SAFE_TO_EVICT = "cluster-autoscaler.kubernetes.io/safe-to-evict"


def tar(files):
    with tarfile.open(fileobj=(data := io.BytesIO()), mode="w") as archive:
        for name, content in files.items():
            info = tarfile.TarInfo(name)
            info.size = len(content)
            archive.addfile(info, io.BytesIO(content))
    return data.getvalue()


def load_as_kind_does(tag, content):
    layer = tar({"version": content.encode(), "tag": tag.encode()})
    rootfs = {"type": "layers", "diff_ids": [f"sha256:{hashlib.sha256(layer).hexdigest()}"]}
    architecture = system.get("node", NODES[0])["status"]["nodeInfo"]["architecture"]
    config = {"os": "linux", "architecture": architecture, "rootfs": rootfs}
    manifest = [{"RepoTags": [tag], "Config": "config.json", "Layers": ["layer.tar"]}]
    image = tar(
        {
            "layer.tar": layer,
            "config.json": json.dumps(config).encode(),
            "manifest.json": json.dumps(manifest).encode(),
        }
    )
    for node in NODES:
        load = "ctr", "-n", "k8s.io", "images", "import", "--digests", "-"
        subprocess.run(
            [support.ROOT / "dev/node.sh", "exec", node, *load], input=image, check=True, capture_output=True
        )


def test_a_sandbox_resumes_on_an_imported_image_and_on_no_other(organisation):
    kube, tag = organisation(security="baseline"), f"imported:{uuid.uuid4().hex[:8]}"

    def inside(*words):
        return kube("exec", kube.status()["podName"], "--", BUSYBOX, *words).stdout

    load_as_kind_does(tag, "first")
    kube.apply(template(workspaces=[{"name": "dev", "image": tag}]), sandbox())
    kube.ready("s")
    assert "import-" in kube.get("pod", kube.status()["podName"])["status"]["containerStatuses"][0]["imageID"]
    inside("cp", "/version", "/kept")
    kube.pause()

    load_as_kind_does(tag, "second")
    kube.merge("sandbox/s", {"paused": False})
    assert "now names another" in kube.reason("s", "RestoreFailed")
    load_as_kind_does(tag, "first")
    kube.sandgate("pause", "s")
    kube.resume()

    assert inside("cat", "/version", "/kept") == "firstfirst"
    kube.sandgate("fork", "s", "fork")
    assert kube("exec", kube.status("fork")["podName"], "--", BUSYBOX, "cat", "/kept").stdout == "first"


def test_a_template_gives_its_pods_labels_and_annotations_that_grant_nothing(kube, ada):
    def refusal(**pod):
        return ada.refusal(template("x", pod=pod))

    for key in ("container.apparmor.security.beta.kubernetes.io/dev", "io.kubernetes.cri-o.Devices"):
        assert "allowedKeyPrefixes" in refusal(annotations={key: "x"})
    assert "only Sandgate" in refusal(labels={"sandgate.dev/sandbox": "other"})
    assert "spec.pod.priorityClassName" in refusal(priorityClassName="system-node-critical")
    ada.apply(
        template(
            pod={"labels": {"team": "a"}, "annotations": {"prometheus.io/port": "80"}}, pool={"minIdle": 1}
        )
    )
    kube.reason("sandboxtemplate/t", "Full", of="PoolFull")
    (idle,) = kube.get("pods", "-l", "team=a")["items"]
    annotations = idle["metadata"]["annotations"]
    assert (annotations["prometheus.io/port"], annotations[SAFE_TO_EVICT]) == ("80", "true")
    assert idle["metadata"]["labels"]["sidecar.istio.io/inject"] == "false"

    ada.apply(sandbox())

    kube.until(
        f"pod/{idle['metadata']['name']}",
        lambda pod: pod["metadata"]["annotations"][SAFE_TO_EVICT] == "false",
    )
    # This reads the loaded rules. Nothing may send to that address.
    worker = support.on_node(
        idle["spec"]["nodeName"], f"grep -l {idle['metadata']['uid']} /proc/[0-9]*/cgroup | head -1"
    )
    rules = support.on_node(
        idle["spec"]["nodeName"], f"nsenter -n -t {worker.stdout.split('/')[2]} nft list ruleset"
    )
    assert "ip daddr 169.254.169.254 meta l4proto { tcp, udp } th dport != 53 reject" in rules.stdout
    assert {pod["spec"]["priorityClassName"] for pod in support.own_pods("agent,keeper")} == {
        "system-node-critical"
    }


def test_a_user_namespace_that_the_runtime_cannot_give_is_a_condition(kube, ada):
    """tests/cluster/bucket/vm has a node that can."""
    ada.apply(template(pod={"hostUsers": False}), sandbox())

    assert "hostUsers: false" in ada.reason("s", "UserNamespaceUnsupported")

    ada("delete", "sandbox/s")


@pytest.mark.usefixtures("installation")
@pytest.mark.parametrize("platform", ["aks", "eks", "gke", "k3s", "openshift"])
def test_each_platforms_values_render(platform):
    text = helm("template", "sandgate", CHART, "-f", support.ROOT / f"examples/values/{platform}.yaml").stdout
    objects = {
        (each["kind"], each["metadata"]["name"]): each for each in yaml.load_all(text, yaml.CSafeLoader)
    }

    (operator,) = objects["Deployment", "sandgate-operator"]["spec"]["template"]["spec"]["containers"]
    settings = Settings.model_validate_json(operator["env"][0]["value"])
    assert {each["containerPort"] for each in operator["ports"]} >= {
        settings.ports.admission,
        settings.ports.data,
    }
    assert settings.sandboxes.blocked_addresses == type(settings.sandboxes)().blocked_addresses
    assert (("RoleBinding", "sandgate-agent-scc") in objects) == (platform == "openshift")
    agents = daemonsets.agents(settings, operator_uid="u")
    agents["metadata"]["name"] = "trial"
    system.apply(agents, verb=("create", "--dry-run=server"))


def test_one_port_on_the_hosts_network_key_files_and_a_blocked_address(install, kube, ada):
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.connect((system.get("node", NODES[0])["status"]["addresses"][0]["address"], 9))
        here = probe.getsockname()[0]
    system.apply(
        {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "files"}, "stringData": {"ca.crt": "pem"}}
    )
    install(
        operator={"hostNetwork": True, "ports": {"admission": 10443, "data": 10443, "metrics": 10480}},
        sandboxes={"blockedAddresses": [here], "requireAgentLabel": False},
        **{"store.filesSecret": "files"},
    )

    def has_files(pod):
        return system(
            "exec", pod["metadata"]["name"], "--", "cat", "/etc/sandgate-store/ca.crt", check=False
        ).stdout

    eventually(
        lambda: (
            support.installation_is_up() and list(map(has_files, support.own_pods("agent"))) == ["pem"] * 2
        )
    )
    allowed = {"name": "allowed", "lockdown": {"egress": {"cidrs": [f"{here}/32"]}}}
    ada.apply(template(workspaces=[{"name": "dev"}, allowed]), drive(), sandbox("s", mount()))
    ada.ready("s")
    with socket.create_server((here, 0)) as server:
        connect = f'python -c "import socket; socket.create_connection({server.getsockname()}, 9)"'
        assert ada.denied("s", connect, "ConnectionRefusedError")
        assert ada.sh("s", f"{connect}; echo reached >/workspace/f", workspace="allowed") == ""
    assert ada.sandgate("drive", "cat", "d:/f").stdout == "reached\n"
    assert "sandgate.dev/agent" not in kube.get("pod", ada.status()["podName"])["spec"]["nodeSelector"]
    assert all(pod["status"]["podIP"] == pod["status"]["hostIP"] for pod in support.own_pods("operator"))
    # The data API believes nobody without the API server's certificate, on this port too.
    address, tls = support.own_pods("operator")[0]["status"]["podIP"], ssl._create_unverified_context()
    with contextlib.closing(http.client.HTTPSConnection(address, 10443, context=tls)) as port:
        port.request("GET", "/apis/data.sandgate.dev/v1alpha1", headers={"X-Remote-User": "ada"})
        assert port.getresponse().status == 401
