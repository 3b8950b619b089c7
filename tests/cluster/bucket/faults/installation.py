"""Sandgate's own pods: waiting for them, deleting them and upgrading them."""

import contextlib
import json

from cluster import support
from cluster.support import NODES, system

HOLDERS = "agent", "keeper"
OTHER_TAG = "fault-suite"


def _image(item):
    spec = item["spec"]
    return spec.get("template", item)["spec"]["containers"][0]["image"]


def _component(item):
    return item["spec"].get("template", item)["metadata"]["labels"]["app.kubernetes.io/component"]


def _is_ready(pod):
    ready = any(each["ready"] for each in pod["status"].get("containerStatuses", ()))
    return ready and "deletionTimestamp" not in pod["metadata"]


def _is_whole():
    """Each part has two ready pods, on the operator's image."""
    found = system("get", "deployments,daemonsets,pods", "-o", "json", check=False)
    if found.returncode:
        return False
    items = json.loads(found.stdout)["items"]
    pods = [each for each in items if each["kind"] == "Pod"]
    parts = [_component(each) for each in items if each["kind"] != "Pod"]
    return (
        sorted(map(_component, pods)) == sorted(parts * 2)
        and all(map(_is_ready, pods))
        and len(set(map(_image, items))) == 1
    )


def wait():
    support.eventually(
        lambda: _is_whole() and support.installation_is_up(),
        what=lambda: f"Sandgate's pods:\n{system('get', 'pods', '-o', 'wide', check=False).stdout}",
    )


def pods(*components, node=None):
    """Their names, by uid."""
    found = [pod["metadata"] for each in components for pod in support.own_pods(each, node)]
    return {each["uid"]: each["name"] for each in found}


def replace(*components, node=None):
    """Delete their pods, all at once and gracefully, and wait for new ones."""
    old = pods(*components, node=node)
    assert old, f"there is no pod of {components}"
    system("delete", "pods", *old.values(), f"--timeout={support.PATIENCE}s")
    wait()
    assert not old.keys() & pods(*components, node=node).keys()


def running_image():
    return _image(system.get("deploy/sandgate-operator"))


def upgrade(tag):
    support.helm("upgrade", "sandgate", support.CHART, "--reuse-values", "--set-string", f"image.tag={tag}")
    wait()


@contextlib.contextmanager
def second_image():
    """Gives the running image another tag on the nodes, which is a new image to Kubernetes."""
    repository, _, tag = running_image().rpartition(":")
    # containerd knows it by a longer name.
    listed = support.on_node(NODES[0], "ctr -n k8s.io images list --quiet").stdout.split()
    name = next(each for each in listed if each.endswith(f"/{repository}:{tag}")).rpartition(":")[0]
    try:
        for node in NODES:
            support.on_node(node, f"ctr -n k8s.io images tag --force {name}:{tag} {name}:{OTHER_TAG}")
        yield
    finally:
        if running_image().endswith(OTHER_TAG):
            upgrade("")
        for node in NODES:
            support.on_node(node, f"ctr -n k8s.io images remove {name}:{OTHER_TAG}")
