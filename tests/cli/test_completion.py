"""What the shell offers at a Tab."""

import os
import pathlib
import subprocess
import sys

import pytest


@pytest.fixture(autouse=True)
def _objects(api):
    api.add("sandboxes", "web", status={"workspaces": [{"name": "dev"}, {"name": "db"}]})
    api.add("sandboxes", "job")
    api.add("sandboxes", "far", namespace="elsewhere")
    api.add("sandboxsnapshots", "web-1", {"sandbox": "web"})
    api.add("sandboxsnapshots", "job-1", {"sandbox": "job"})
    api.add("sandboxtemplates", "python")
    api.add("drives", "project")


@pytest.mark.parametrize(
    ("line", "offered"),
    [
        ("pa", "pause"),
        *((f"{verb} ", "web job") for verb in ("exec", "status", "pause", "resume", "snapshot", "fork")),
        ("exec w", "web"),
        ("exec web -c ", "dev db"),
        ("exec web ls ", ""),
        ("restore job ", "job-1"),
        ("fork --snapshot ", "web-1 job-1"),
        ("create --template ", "python"),
        ("create --mount ", "project"),
        ("drive verify ", "project"),
        ("access show ", "web job"),
        ("status --context ", "main other"),
        ("--context other status ", "far"),
        ("status -n elsewhere ", "far"),
        ("status --context typo ", ""),
    ],
)
def test_names_come_from_the_cluster_that_the_line_chooses(sandgate, line, offered):
    words = {"COMP_WORDS": f"sandgate {line}", "COMP_CWORD": str(line.count(" ") + 1)}

    done = sandgate(env=words | {"_SANDGATE_COMPLETE": "complete_bash"})

    assert (done.stdout.split(), done.stderr) == (offered.split(), "")


def test_script_for_bash_completes_a_name(kubeconfig):
    script = """
        eval "$(_SANDGATE_COMPLETE=source_bash sandgate)"
        COMP_WORDS=(sandgate pause j) COMP_CWORD=2
        _sandgate_completion sandgate
        echo "${COMPREPLY[@]}"
    """
    path = {"PATH": f"{pathlib.Path(sys.executable).parent}:{os.environ['PATH']}"}

    assert subprocess.check_output(["bash", "-c", script], env=os.environ | path, text=True) == "job\n"
