import hmac
import os

import pytest
import yaml
from cluster import support

TOKEN = "t0p-s3cret-t0ken"
EXAMPLES = sorted((support.ROOT / "examples").glob("*.yaml"))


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
    assert kube.get("drive/experiment")["spec"]["owner"] == "alice"
    assert kube.sandgate("drive", "verify", "dataset").stdout == "drive/dataset is sound: 0 files, 0 B\n"


def pool_and_fork(kube):
    assert kube.sh("task", "cat ~/prepared-by") == kube.status("base")["podName"]


def provisioning(kube):
    pod = kube.status("onboarded")["podName"]
    expected = hmac.new(TOKEN.encode(), pod.encode(), "sha256").hexdigest()
    assert kube.sh("onboarded", "cat ~/credential") == expected
    # In two halves, or the search would find itself.
    search = f"grep -lasD skip -e {TOKEN[:4]}''{TOKEN[4:]}"
    places = "find / -xdev -type f -newer /etc/passwd; find /run/sandbox /dev/shm /var/lib/sandgate -type f"
    inside = (
        f"{{ {places}; ls -d /proc/[0-9]*/environ /proc/[0-9]*/fd/*; }} 2>/dev/null | xargs {search} || true"
    )
    assert kube.sh("onboarded", inside) == ""
    assert kube.sh("onboarded", f"echo {TOKEN} >/tmp/planted; {inside}") == "/tmp/planted"
    assert TOKEN not in kube("logs", pod).stdout + kube("get", "sandgate,pods,events", "-o", "yaml").stdout


def broker(kube):
    fetch = "import urllib.request as r; print(r.urlopen('http://127.0.0.1:7000/a').read().decode())"
    expected = hmac.new(TOKEN.encode(), b"/a", "sha256").hexdigest()
    support.eventually(lambda: kube.sh("agent", f'python -c "{fetch}"', check=False) == expected)
    assert kube.sh("agent", "find /run/sandbox -type f; ls -d /ledger 2>/dev/null || true") == ""
    kube("delete", "sandbox/agent")
    kube.apply(support.sandbox("reader", support.mount("ledger"), template="default"))
    kube.ready("reader")
    assert kube.sh("reader", "cat /workspace/log") == "signed '/a'\nclosed"


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_example_does_what_it_says(kube, ada, example):
    """An admin applies the templates, and a member the rest."""
    kube.apply(support.secret("provisioner", "admin-only", value=TOKEN))
    alice, documents = kube.as_("alice"), list(yaml.safe_load_all(example.read_text()))
    assert ada("apply", "-f", example, "--dry-run=server").stderr == ""
    for each in documents:
        (ada if each["kind"] == "SandboxTemplate" else alice).apply(each)
    alice.ready(*(each["metadata"]["name"] for each in documents if each["kind"] == "Sandbox"))

    globals()[example.stem.replace("-", "_")](alice)


@pytest.mark.xdist_group("helm-release")
@pytest.mark.long
def test_packaged_chart_runs_the_demo_outside_the_checkout(kube, tmp_path, monkeypatch):
    support.run(support.ROOT / "dev/dist.sh", tmp_path)
    monkeypatch.chdir(tmp_path)
    (chart,) = tmp_path.glob("sandgate-*.tgz")
    support.helm("upgrade", "sandgate", chart, "--wait", "--reset-values")
    path = f"PATH={support.ROOT / '.dev/bin'}:{os.environ['PATH']}"
    demo = tmp_path / "demo/demo.sh"

    shown = support.run(
        "env", path, f"KUBECONFIG={support.KUBECONFIG}", demo, kube.namespace, timeout=500
    ).stdout

    for sign in ("Q4: 42", "MountDenied", "DriveInUse", '"rule":"/workspace/**/.env"', "working tree clean"):
        assert sign in shown
