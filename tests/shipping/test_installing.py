"""What people install, installed as they would, and run outside the checkout."""

import os
import subprocess
import sys

import pytest
from cluster.support import ROOT, run

MANIFEST = "apiVersion: sandgate.dev/v1alpha1\nkind: Drive\nmetadata: {name: d}\nspec: {permisions: []}\n"


@pytest.fixture
def install(tmp_path, monkeypatch):
    """pip, into a new environment. Every dependency must have a wheel, so nothing is compiled."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONPATH", raising=False)
    run(sys.executable, "-m", "venv", "venv")

    def install(what):
        options = "--quiet", "--disable-pip-version-check", "--no-compile", "--only-binary=:all:"
        run("venv/bin/pip", "install", *options, what, timeout=500)

    return install


def assert_command_works(folder):
    (folder / "drive.yaml").write_text(MANIFEST)
    for program in ("sandgate", "kubectl-sandgate"):
        checked = run(f"venv/bin/{program}", "check", "drive.yaml", check=False)
        assert (checked.returncode, checked.stdout.partition(" ")[0]) == (1, "drive.yaml:4:")
        assert "did you mean 'permissions'" in checked.stdout
    # Commands import late what only they need.
    walk = (
        "import pkgutil, sandgate_cli as cli; print(cli.__file__);"
        "[__import__(each.name) for each in pkgutil.walk_packages(cli.__path__, 'sandgate_cli.')"
        " if '.console.' not in each.name]"
    )
    client = "import os, sandgate; sandgate.Client; print(os.listdir(sandgate.__path__[0]))"
    assert "py.typed" in run("venv/bin/python", "-c", client).stdout
    assert run("venv/bin/python", "-c", walk).stdout.startswith(str(folder))
    assert "pip install 'sandgate[console]'" in run("venv/bin/sandgate", "console", check=False).stderr


def test_pip_installs_the_command_from_git(install, tmp_path):
    install(f"git+file://{ROOT}")

    assert_command_works(tmp_path)


def test_the_wheel_gives_the_command_and_its_extra_mounts(install, tmp_path):
    hatchling = [sys.executable, "-m", "hatchling", "build", "--target=wheel", f"--directory={tmp_path}"]
    subprocess.run(hatchling, cwd=ROOT, check=True)
    (wheel,) = tmp_path.glob("*-py3-none-any.whl")
    mount = ["venv/bin/sandgate", "mount", f"file://{tmp_path}/store", "team/d", "drive", "--state"]

    install(wheel)

    assert_command_works(tmp_path)
    assert "pip install 'sandgate[agent]'" in run(*mount, "state", check=False).stderr

    install(f"{wheel}[agent]")

    if not os.access("/dev/fuse", os.R_OK | os.W_OK):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("a mount needs /dev/fuse")
    for state, script in {"one": "echo kept >drive/f", "two": "grep -qx kept drive/f"}.items():
        with subprocess.Popen([*mount, state], stdout=subprocess.PIPE, text=True) as serving:
            try:
                assert serving.stdout.readline() == "mounted\n"
                run("sh", "-ec", script)
            finally:
                serving.terminate()
        assert serving.returncode == 0
        assert not any((tmp_path / "drive").iterdir())
