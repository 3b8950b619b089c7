"""Every test here acts as the member alice, through the kubeconfig, as a framework's user would."""

import asyncio
import contextvars
import inspect
import os
import pathlib
import shutil
import sys
import uuid

import pytest
import yaml
from cluster import support
from cluster.integrations.common import EXAMPLES

from sandgate import Client

NO_TELEMETRY = {
    "LANGSMITH_TRACING": "false",
    "LANGCHAIN_TRACING_V2": "false",
    "OPENAI_AGENTS_DISABLE_TRACING": "1",
}


@pytest.fixture(scope="session")
def loop():
    with asyncio.Runner() as runner:
        yield runner


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """Both conformance suites have async tests."""
    if not inspect.iscoroutinefunction(pyfuncitem.obj):
        return None
    arguments = {name: pyfuncitem.funcargs[name] for name in inspect.signature(pyfuncitem.obj).parameters}
    pyfuncitem.funcargs["loop"].run(pyfuncitem.obj(**arguments), context=contextvars.copy_context())
    return True


@pytest.fixture(scope="module", autouse=True)
def admin(installation, loop, tmp_path_factory):
    """The cluster's administrator, in the module's namespace. That has the template `t`, and allows root."""
    kube, home = support.Kubectl(f"test-{uuid.uuid4().hex[:8]}"), tmp_path_factory.mktemp("home")
    labels = {"sandgate-test": "", "pod-security.kubernetes.io/enforce": "baseline"}
    bindings = [
        {
            "apiVersion": "rbac.authorization.k8s.io/v1",
            "kind": "RoleBinding",
            "metadata": {"name": user},
            "roleRef": {"kind": "ClusterRole", "name": "sandgate-member"},
            "subjects": [{"kind": "User", "name": user}],
        }
        for user in ("alice", "bob")
    ]
    namespace = {
        "apiVersion": "v1",
        "kind": "Namespace",
        "metadata": {"name": kube.namespace, "labels": labels},
    }
    kube.apply(namespace, *bindings, support.template(), verb=("create",))

    config = yaml.safe_load(kube("config", "view", "--raw", "--minify", "--flatten").stdout)
    config["contexts"][0]["context"]["namespace"] = kube.namespace
    config["users"][0]["user"]["as"] = "alice"
    (home / "kubeconfig").write_text(yaml.safe_dump(config))
    variables = NO_TELEMETRY | {
        "KUBECONFIG": str(home / "kubeconfig"),
        "PATH": os.pathsep.join([str(pathlib.Path(sys.executable).parent), os.environ["PATH"]]),
        # The frameworks keep snapshots, traces and caches there.
        **{f"XDG_{kind}_HOME": str(home) for kind in ("STATE", "DATA", "CACHE")},
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in variables.items():
            patch.setenv(name, value)
        yield kube
    kube("delete", "namespace", kube.namespace, "--wait=false")


@pytest.fixture(scope="module")
def client(admin):
    with Client() as connected:
        yield connected


@pytest.fixture
def repository(tmp_path):
    """The examples' project as a git repository, whose .env is not tracked."""
    folder = shutil.copytree(EXAMPLES / "calculator", tmp_path / "repository")
    git = "git", "-C", folder, "-c", "user.name=Test", "-c", "user.email=test@example.com"
    support.run(*git, "init", "--template=")
    support.run(*git, "add", "calculator.py", "test_calculator.py")
    support.run(*git, "commit", "--no-gpg-sign", "-m", "Add mean")
    return folder
