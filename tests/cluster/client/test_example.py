"""The first example of docs/reference/client.md, as it is written, installed as users would install it."""

import importlib.metadata
import importlib.util
import json
import os
import pathlib
import re
import shutil
import subprocess
import sys

import pytest
from cluster import support
from cluster.support import ROOT, run

pytestmark = pytest.mark.xdist_group("client-example")

EXAMPLE = re.search(r"```python\n(.*?)```", (ROOT / "docs/reference/client.md").read_text(), re.S)[1]
REPO = {
    ".env": "TOKEN=secret\n",
    "test_it.py": (
        "import pytest\n\ndef test_env_is_closed():\n"
        "    with pytest.raises(PermissionError):\n        open('.env')\n"
    ),
}
SCRIPT = f"""
import json, pathlib, sandgate
pathlib.Path("repo").mkdir()
for name, text in {REPO!r}.items():
    pathlib.Path("repo", name).write_text(text)

{EXAMPLE}
denials = sorted({{(each.path, each.rule) for each in result.denials}})
print(json.dumps([sandgate.__file__, box.name, result.exit_code, result.stdout, denials]))
"""


@pytest.fixture(scope="module")
def project(team, connect, tmp_path_factory):
    """The cluster reaches no package index, so the template finds this machine's pytest on the Drive."""
    tools = tmp_path_factory.mktemp("tools")
    for name in ("pytest", "_pytest", "pluggy", "iniconfig", "packaging", "pygments"):
        folder = pathlib.Path(importlib.util.find_spec(name).origin).parent
        shutil.copytree(folder, tools / name, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(importlib.util.find_spec("py").origin, tools)
    # pytest's header asks for its version.
    for metadata in folder.parent.glob("pluggy-*.dist-info"):
        shutil.copytree(metadata, tools / metadata.name)
    launcher = support.script(
        "/usr/local/bin/pytest", 'PYTHONPATH=/workspace/.tools exec python -m pytest "$@"'
    )
    team.as_("ada").apply(
        support.template("python", workspaces=[{"name": "dev", "system": {"files": [launcher]}}])
    )
    drive = connect().drives.create("project")
    drive.upload(tools, "/.tools")
    return drive


def check(said, team, project, *, installed_in):
    where, name, exit_code, stdout, denials = json.loads(said)

    assert where.startswith(installed_in)
    assert (exit_code, "1 passed" in stdout) == (0, True), stdout
    assert denials == [["/workspace/.env", "/workspace/.env"]]
    assert not team.exists("sandbox", name)
    assert project.read_text("/src/a.py") == "x = 1\n"
    project.remove("/src", recursive=True)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_runs_outside_the_checkout(team, project, tmp_path, source):
    wanted = f"sandgate @ git+file://{ROOT}"
    if source == "wheel":
        build = [sys.executable, "-m", "hatchling", "build", "--target=wheel", f"--directory={tmp_path}"]
        subprocess.run(build, cwd=ROOT, check=True)
        (wanted,) = tmp_path.glob("*.whl")
    # tests/shipping installs both with pip, which takes ten times as long.
    python, config = tmp_path / "venv/bin/python", shutil.copy(support.KUBECONFIG, tmp_path / "kubeconfig")
    run(ROOT / "dev/uv.sh", "venv", "--python", sys.executable, tmp_path / "venv")
    run(ROOT / "dev/uv.sh", "pip", "install", "--python", python, wanted)
    run(
        team.command[0],
        "--kubeconfig",
        config,
        "config",
        "set-context",
        "--current",
        "--namespace",
        team.namespace,
    )
    variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

    done = subprocess.run(
        [python, "-c", SCRIPT],
        cwd=tmp_path,
        env=variables | {"KUBECONFIG": str(config)},
        capture_output=True,
        text=True,
    )

    assert (done.returncode, done.stderr) == (0, "")
    check(done.stdout, team, project, installed_in=str(tmp_path))


def test_it_runs_in_a_pod_with_a_service_account(team, project):
    team("create", "serviceaccount", "agent")
    team(
        "create",
        "rolebinding",
        "agent",
        "--clusterrole=sandgate-member",
        f"--serviceaccount={team.namespace}:agent",
    )
    container = {
        "name": "agent",
        "image": f"sandgate:{importlib.metadata.version('sandgate')}",
        "command": ["python", "-c", SCRIPT],
        "workingDir": "/tmp",
        "securityContext": {
            "runAsNonRoot": True,
            "allowPrivilegeEscalation": False,
            "capabilities": {"drop": ["ALL"]},
            "seccompProfile": {"type": "RuntimeDefault"},
        },
    }
    spec = {"serviceAccountName": "agent", "restartPolicy": "Never", "containers": [container]}
    team.apply({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "agent"}, "spec": spec})

    pod = team.until("pod/agent", lambda item: item["status"]["phase"] in ("Succeeded", "Failed"))

    said = team("logs", "agent").stdout
    assert pod["status"]["phase"] == "Succeeded", said
    check(said, team, project, installed_in="/opt/sandgate")
