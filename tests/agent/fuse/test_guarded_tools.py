"""Everyday tools under path rules, with the rule sets that docs/guides/repositories.md gives."""

import errno
import io
import json
import os
import pathlib
import re
import sys
import tarfile
import zipfile

import pytest
from agent.support import mounts
from agent.support.mounts import USER, put, refused
from msgspec.structs import replace

from sandgate.rules import advice, suggesting
from sandgate.rules.types import Layer, Rule
from sandgate_agent.drive.format import rows
from sandgate_cli.readers import aclfile

pytestmark = pytest.mark.mount

GUIDE = pathlib.Path(__file__).parents[3] / "docs/guides/repositories.md"
PEOPLE = {
    f"GIT_{who}_{what}": "t@example.invalid" for who in ("AUTHOR", "COMMITTER") for what in ("NAME", "EMAIL")
}


@pytest.fixture
def sh(ws, home, tools):
    (home / "home").mkdir()
    settings = mounts.OFFLINE | PEOPLE | {"PATH": tools, "HOME": str(home / "home"), "PYTHON": sys.executable}

    def run(script, check=True):
        done = mounts.run("sh", "-ec", script, cwd=ws, env=settings, check=False, wait=300)
        assert not check or done.returncode == 0, done.stdout + done.stderr
        return done.stdout.strip() if check else done

    run("git config --global safe.directory '*'")
    return run


def follow_the_guide(worker, home, name):
    (home / name).write_text(re.search(rf"```yaml\n(# {name}\n.*?)```", GUIDE.read_text(), re.S)[1])
    rules, warnings = aclfile.read(home / name, mount_path="/workspace")
    assert warnings == []
    worker.configure(layers=(Layer("sandbox", rules),))


def advised(worker):
    def latest():
        found = worker.statuses[-1].volumes["workspace"].advice if worker.statuses else None
        return found if found and found.layers == worker.volumes["workspace"].layers else None

    while not latest():
        worker.receive()
    return [advice.about_git(each, names_files=True) for each in latest().tracked]


def make_python_project(ws, home):
    with zipfile.ZipFile(home / "dep-1-py3-none-any.whl", "w") as wheel:
        wheel.writestr("dep/__init__.py", "ANSWER = 42")
        wheel.writestr("dep/.env", "PORT=1")
        wheel.writestr("dep/cacert.pem", "")
        wheel.writestr("dep-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: dep\nVersion: 1\n")
        wheel.writestr(
            "dep-1.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
        )
        wheel.writestr("dep-1.dist-info/RECORD", "")
    test = "import pathlib, dep, app\ndef test_it():\n    assert not pathlib.Path('.env').is_file()\n"
    files = {"src/app/__init__.py": "", "tests/test_app.py": test, ".gitignore": ".venv\n.env\n__pycache__\n"}
    put(ws, files | {"pyproject.toml": "[tool.pytest.ini_options]\ntestpaths = ['tests']\n"})
    return f"""
        /usr/bin/python3 -m venv --without-pip .venv
        .venv/bin/python $(echo /usr/share/python-wheels/pip-*.whl)/pip install {home}/dep-*.whl
        PYTHONPATH=src:$(echo .venv/lib/*/site-packages) PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 $PYTHON -m pytest -q
    """


def test_the_python_rules_let_git_pip_and_pytest_work(worker, ws, home, sh):
    work = make_python_project(ws, home)
    put(
        ws, {".env": "secret", ".env.local": "secret", ".env.example": "KEY=", ".github/workflows/ci.yml": ""}
    )
    sh("git init -q; git add . ':!.env.local'; git commit -qm first")
    follow_the_guide(worker, home, "python.yaml")
    sh(work)
    sh(
        "sed -i s/KEY/K/ .env.example; git stash; git stash pop; git commit -qam second; git reset "
        "--hard HEAD^"
    )
    assert sh("grep -rl secret . --exclude-dir=.venv --exclude-dir=.git || true") == ""
    for name in (".git/hooks/pre-commit", ".github/workflows/ci.yml", ".env"):
        with refused():
            (ws / name).write_text("")


@pytest.mark.parametrize(
    "install", ["npm install", "pnpm install", "yarn install --offline --disable-self-update-check"]
)
def test_the_node_rules_let_a_dependency_ship_a_dotenv(worker, ws, home, sh, install):
    with tarfile.open(home / "dep.tgz", "w:gz") as packed:
        files = {"package.json": '{"name": "dep", "version": "1.0.0"}', "index.js": "", ".env": "PORT=1"}
        for name, text in files.items():
            member = tarfile.TarInfo(f"package/{name}")
            member.size = len(text)
            packed.addfile(member, io.BytesIO(text.encode()))
    manifest = {"name": "app", "private": True, "dependencies": {"dep": f"file:{home}/dep.tgz"}}
    put(ws, {"package.json": json.dumps(manifest), ".env": "secret"})
    follow_the_guide(worker, home, "node.yaml")
    assert sh(f"{install} >&2; node -e 'require(\"dep\")'; cat node_modules/dep/.env") == "PORT=1"
    assert sh("""node -p 'fs.existsSync(".env")'; rm -r node_modules""") == "false"


def test_a_denied_file_that_git_tracks_is_warned_of_and_the_remedy_works(worker, ws, sh):
    put(ws, {"repo/.env": "secret", "repo/code": "one", "repo/lock": ""})
    sh("cd repo; git init -q; git add .; git commit -qm first")
    worker.rules("rw **", "deny **/.env", "ro **/lock")
    denied, read_only = advised(worker)
    assert ".env in /workspace/repo" in denied
    assert "history is still readable" in denied
    assert "tracks lock" in read_only
    assert sh("git -C repo show HEAD:.env") == "secret"

    worker.rules("rw **", "deny **/.env")
    assert len(advised(worker)) == 1
    sh(f"cd repo; {denied.partition('run there: ')[2]}")
    sh(
        "cd repo; echo two >>code; git stash; git reset --hard; git worktree add ../tree -b b; git "
        "clone . ../copy"
    )
    with refused():
        (ws / "repo/.env").read_text()
    while advised(worker):
        worker.receive()


def test_a_lone_writable_file_is_warned_of_with_a_rule_that_works(worker, ws, sh):
    put(ws, {"notes.txt": "a\n"})
    rules = mounts.layer("ro **", "rw **/notes.txt").rules
    (warning,) = advice.warnings(rules, mount_path="/workspace")
    worker.configure(layers=(Layer("sandbox", rules),))
    assert sh("sed -i s/a/b/ notes.txt", check=False).returncode
    remedy = Rule(re.search(r'add {path: "(.*)", access: rw}', warning.message)[1], "rw")
    worker.configure(layers=(Layer("sandbox", (*rules, remedy)),))
    assert sh("sed -i s/a/b/ notes.txt; perl -pi -e s/b/c/ notes.txt; cat notes.txt") == "c"
    assert advice.warnings((*rules, remedy), mount_path="/workspace") == []


def test_suggested_rules_let_the_same_run_pass_and_deny_the_folder_beside_it(worker, ws, home, sh):
    put(ws, {"payroll/salaries": "secret"})
    work = "cd project; git status; git add -A; git commit --allow-empty -m more" + make_python_project(
        ws / "project", home
    )
    sh("cd project; git init -q")
    worker.audit = replace(worker.audit, file=str(home / "run.audit"), level="All")
    worker.configure()
    sh(work)
    run = suggesting.Run("/workspace")
    for record in worker.records():
        run.add(record)
    rules = run.rules()
    assert sum(1 + len(each.exceptions) for each in rules) < 20

    sh("rm -r project/.venv project/.pytest_cache")
    worker.configure(layers=(Layer("sandbox", tuple(rules)),))
    sh(work)
    assert os.listdir(ws) == ["project"]
    with refused(errno.ENOENT):
        (ws / "payroll/salaries").read_text()


def test_the_root_can_be_given_away_and_still_serves_another_user(drive):
    os.chown(drive.path, 12345, 12346)
    os.chmod(drive.path, 0o700)
    drive.move()
    assert mounts.run("stat", "-c", "%u:%g", f"{drive.path}/.", user=12345).stdout == "12345:12346\n"
    drive.worker.configure(uid=USER, gid=USER)
    mounts.run("touch", drive.path / "file", user=USER)


def test_fallocate_obeys_rules_and_the_quota_and_a_hole_gives_room_back(worker, ws):
    worker.configure(drive=worker.drive(quota=8 * rows.CHUNK))
    (ws / "file").write_bytes(b"x" * 6 * rows.CHUNK)
    with open(ws / "file", "r+b", 0) as file:
        with refused(errno.EDQUOT):
            mounts.fallocate(file.fileno(), 0, 0, 9 * rows.CHUNK)
        mounts.fallocate(file.fileno(), mounts.PUNCH, rows.CHUNK, 4 * rows.CHUNK)
        assert os.statvfs(ws).f_bfree * 4096 == 6 * rows.CHUNK
        worker.rules("ro **")
        for mode in (0, mounts.PUNCH, mounts.ZERO):
            with refused():
                mounts.fallocate(file.fileno(), mode, 0, 1)
        assert file.read(2) == b"xx"


def test_df_shows_the_drive_that_was_asked_about(worker, ws):
    worker.configure(drive=worker.drive(quota=1 << 20))
    other = worker.configure("other", drive=worker.drive("other", quota=2 << 20))
    put(other, {"dir/file": ""})
    for path, mounted, size in (
        (ws, ws, "1024"),
        (other, other, "2048"),
        (other / "dir/file", other, "2048"),
    ):
        said = mounts.run("df", "-k", "--output=size,target", path).stdout
        assert said.split()[-2:] == [size, str(mounted)]
