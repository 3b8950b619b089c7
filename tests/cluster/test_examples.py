import os

import pytest
import yaml
from cluster import support

EXAMPLES = sorted(path for path in (support.ROOT / "examples").rglob("*") if path.is_file())


def minimal(kube):
    assert kube.sh("scratch", "echo kept >/workspace/f; cat /workspace/f") == "kept"
    assert kube.get("sandboxtemplate/default")["spec"]["volumeMounts"][0]["mountPath"] == "/workspace"


def teams(kube):
    kube.sh("backend", "cd /workspace; mkdir reports; echo 42 >reports/q4; touch other")
    support.eventually(lambda: kube.sh("finance", "ls /workspace") == "q4")


def path_rules(kube):
    kube.sh("fix-login", "mkdir /workspace/src; touch /workspace/src/login.py")
    assert kube.denied("fix-login", "touch /workspace/Makefile")
    assert kube.denied("fix-login", "touch /workspace/src/.env")


def setup_and_service(kube):
    fetch = (
        "python -c 'import urllib.request as r; print(r.urlopen(\"http://127.0.0.1:8000\").read().decode())'"
    )
    support.eventually(lambda: kube.sh("preview", fetch, check=False) == "Hello from setup")
    assert kube.denied("preview", "ls /site", "No such file")


def snapshot_and_fork(kube):
    kube.ready("drivesnapshot/baseline")
    kube.sh("trial", "touch /workspace/idea")
    assert kube.get("drive/experiment")["spec"]["owner"] == "ada"
    assert kube.sandgate("drive", "verify", "dataset").stdout == "drive/dataset is sound: 0 files, 0 B\n"


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_example_does_what_it_says(ada, example):
    assert ada("apply", "-f", example).stderr == ""
    documents = yaml.safe_load_all(example.read_text())
    ada.ready(*(each["metadata"]["name"] for each in documents if each["kind"] == "Sandbox"))

    globals()[example.stem.replace("-", "_")](ada)


def test_demo_runs_to_its_end(kube):
    path = f"PATH={support.ROOT / '.dev/bin'}:{os.environ['PATH']}"
    demo = support.ROOT / "dev/demo.sh"

    shown = support.run(
        "env", path, f"KUBECONFIG={support.KUBECONFIG}", demo, kube.namespace, timeout=500
    ).stdout

    for sign in ("Q4: 42", "MountDenied", "DriveInUse", '"rule":"/workspace/**/.env"', "working tree clean"):
        assert sign in shown
