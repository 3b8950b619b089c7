"""The CSI plugin, asked as the kubelet asks it, when the kubelet repeats itself or the mount is unwell."""

import pytest
from cluster import support, webhook
from cluster.support import drive, mount, sandbox, system

# Run in the agent's pod, which has gRPC and sees the socket.
CALL = """
import grpc, sys
from sandgate_agent.node.csi.messages import CLASSES
verb, target = sys.argv[1:]
more = {"context": [{"key": "volume", "value": "mount-0"}]} if verb == "Publish" else {}
with grpc.insecure_channel("unix:///var/lib/kubelet/plugins_registry/sandgate.dev.sock") as channel:
    call = channel.unary_unary(f"/csi.v1.Node/Node{verb}Volume")
    call(CLASSES[verb](target_path=target, **more).SerializeToString(), timeout=30)
"""


class Volume:
    """One more target for a running pod's first mount."""

    def __init__(self, pod):
        self.node = pod["spec"]["nodeName"]
        folder = f"/var/lib/kubelet/pods/{pod['metadata']['uid']}/test/csi/extra"
        self.target = f"{folder}/mount"
        support.on_node(self.node, f"mkdir -p {folder}")

    def ask(self, verb):
        (agent,) = support.own_pods("agent", self.node)
        system("exec", agent["metadata"]["name"], "--", "python", "-c", CALL, verb, self.target)

    def mounts(self):
        return support.on_node(self.node, "cat /proc/self/mountinfo").stdout.count(self.target)


@pytest.fixture
def pod(alice):
    alice.apply(drive(), sandbox("s", mount()))
    alice.ready("s")
    return alice.get("pod", alice.status()["podName"])


def test_calls_can_be_repeated_and_unpublish_asks_the_mount_nothing(alice, pod):
    volume, worker = Volume(pod), support.worker_of(pod)
    volume.ask("Unpublish")  # of one that is unknown
    volume.ask("Publish")
    volume.ask("Publish")
    assert volume.mounts() == 1
    alice.sh("s", "echo unpublished >/workspace/f")
    busy = support.on_node(volume.node, f"cd {volume.target}; sleep 300 >/dev/null 2>&1 & echo $!").stdout

    support.on_node(volume.node, f"kill -STOP {worker}")
    try:
        volume.ask("Unpublish")
        volume.ask("Unpublish")
    finally:
        support.on_node(volume.node, f"kill -CONT {worker}; kill {busy}")

    assert volume.mounts() == 0
    assert alice.sh("s", "cat /workspace/f") == "unpublished"


def test_fs_group_that_a_policy_adds_changes_no_file_of_a_drive(kube, alice, pod, tmp_path):
    look = "stat -c '%g %a %z' /workspace /workspace/f"
    before = alice.sh("s", f"touch /workspace/f; {look}")
    patch = [{"op": "add", "path": "/spec/securityContext/fsGroup", "value": 4321}]

    def new_pod_has_the_group():
        alice("delete", "sandbox/s")
        alice.apply(sandbox("s", mount()))
        alice.ready("s")
        return "4321" in alice.sh("s", "id -G").split()

    with webhook.patching_pods(kube.namespace, patch, scratch=tmp_path):
        support.eventually(new_pod_has_the_group)

    assert alice.sh("s", look) == before
