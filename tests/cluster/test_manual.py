"""The commands and programs of the README and the guides, run as they are written."""

import json
import os
import pathlib
import re
import shlex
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
            timeout=max(200, 2 * support.PATIENCE),
        )
        assert done.returncode == 0, script + done.stdout
        return done.stdout

    run(f"kubectl config set-context --current --namespace {kube.namespace}")
    return run


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/guides/tutorial.md",
        "docs/guides/agents.md",
        "docs/guides/reviewing.md",
        "docs/guides/teams.md",
        "docs/guides/repositories.md",
    ],
)
def test_the_commands_do_what_the_page_says(shell, tmp_path, page):
    follow((support.ROOT / page).read_text(), shell, tmp_path)


def follow(page, shell, tmp_path):
    """A YAML block starts with its file's name, and a text block has lines of the last output.

    A Python block is run, unless it starts with the name of the example that it is part of. Other tests run
    those. A JSON block configures MCP servers, which have to start.
    """
    output, shown = "", 0
    for language, text in re.findall(r"^```(\w+)\n(.*?)^```", page, re.M | re.S):
        if language == "yaml":
            (tmp_path / text.split()[1]).write_text(text)
        elif language == "text":
            for line in text.splitlines():
                assert " ".join(line.split()) in " ".join(output.split())
                shown += 1
        elif language == "python" and text.startswith("# examples/"):
            title, _, excerpt = text.partition("\n")
            example = (support.ROOT / title.removeprefix("# ")).read_text()
            assert " ".join(excerpt.split()) in " ".join(example.split())
        elif language == "python":
            output = shell(shlex.join(["python", "-c", text]))
        elif language == "json":
            for server in json.loads(text)["mcpServers"].values():
                output = shell(shlex.join([server["command"], *server["args"]]))
        elif text.startswith("make "):
            # These make the cluster that this test runs on, run this test, or remove the cluster.
            for target in re.findall(r"^make (\S+)", text, re.M):
                support.run("make", "--dry-run", "-C", support.ROOT, target)
        else:
            output = shell(text)
    assert shown
