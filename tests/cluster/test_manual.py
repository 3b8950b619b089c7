"""The commands of the README and the tutorial, run as they are written."""

import os
import pathlib
import re
import shutil
import subprocess
import sys

import pytest
from cluster import support


@pytest.fixture
def shell(kube, tmp_path):
    """Outside the checkout, with the test's namespace as the context's."""
    config = shutil.copy(support.KUBECONFIG, tmp_path / "kubeconfig")
    folders = support.ROOT / ".dev/bin", pathlib.Path(sys.executable).parent, os.environ["PATH"]
    variables = os.environ | {"KUBECONFIG": str(config), "PATH": os.pathsep.join(map(str, folders))}

    def run(script):
        done = subprocess.run(
            ["bash", "-euo", "pipefail", "-c", script],
            cwd=tmp_path,
            env=variables,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=200,
        )
        assert done.returncode == 0, script + done.stdout
        return done.stdout

    run(f"kubectl config set-context --current --namespace {kube.namespace}")
    return run


@pytest.mark.parametrize("page", ["README.md", "docs/guides/tutorial.md"])
def test_the_commands_do_what_the_page_says(shell, tmp_path, page):
    """A YAML block starts with its file's name, and a text block has lines of the last output."""
    output, shown = "", 0
    for language, text in re.findall(r"^```(\w+)\n(.*?)^```", (support.ROOT / page).read_text(), re.M | re.S):
        if language == "yaml":
            (tmp_path / text.split()[1]).write_text(text)
        elif language == "text":
            for line in text.splitlines():
                assert " ".join(line.split()) in " ".join(output.split())
                shown += 1
        elif text.startswith("make "):
            # These make the cluster that this test runs on, run this test, or remove the cluster.
            for target in re.findall(r"^make (\S+)", text, re.M):
                support.run("make", "--dry-run", "-C", support.ROOT, target)
        else:
            output = shell(text)
    assert shown
