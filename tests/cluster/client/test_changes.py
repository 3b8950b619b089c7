"""Diffs, marks and undos, through the client and the command."""

import json
import subprocess
import uuid

import pytest
from cluster import support

import sandgate

GIT = "git -c user.name=t -c user.email=t@example.com"
DESCRIBE = (
    "find . -printf '%p %y %m %U:%G %n %s %l %T@\\n' | sort;"
    "python3 -c \"import os; print(os.getxattr('repo/a.py', 'user.note'))\""
)


@pytest.fixture(scope="module")
def alice(connect):
    return connect()


@pytest.fixture
def drive(alice):
    return alice.drives.create(f"d-{uuid.uuid4().hex[:8]}")


def kinds(changes):
    return [f"{each.kind} {each.path}" for each in changes]


def test_a_removed_repository_comes_back_while_a_server_runs_on(alice, drive, team):
    with alice.sandboxes.create(mounts={"/workspace": drive}) as box:
        box.run(
            "mkdir repo; cd repo; cp -r /usr/lib/python3.11/json src; echo 'x = 1' >a.py; "
            "ln a.py twin; ln -s src link;"
            "install -m 750 a.py tool; mkfifo .pipe; python3 -c \"import os; os.setxattr('a.py', "
            "'user.note', b'kept')\";"
            f"git init -q; git add .; {GIT} commit -qm first",
            check=True,
        )
        server = box.start(
            ["python3", "-m", "http.server", "8000", "--directory", "/workspace/repo"], cwd="/workspace/repo"
        )
        fetch = [
            "python3",
            "-c",
            "import urllib.request as r; print(r.urlopen('http://localhost:8000/a.py').read())",
        ]
        support.eventually(lambda: box.run(fetch).ok)
        before = box.run(DESCRIBE, check=True).stdout

        result = box.run("rm -rf repo", mark=True)

        assert {"deleted /workspace/repo/.git/HEAD", "deleted /workspace/repo/a.py"} < set(
            kinds(result.changes)
        )
        assert "404" in box.run(fetch).stderr
        undone = box.undo(result.mark)
        assert (len(undone.changes), undone.left, undone.denied) == (len(result.changes), [], 0)
        assert box.run(DESCRIBE, check=True).stdout == before
        assert box.run("cd repo; git fsck --full 2>&1; git status --porcelain", check=True).stdout == ""
        assert box.run(fetch).stdout == "b'x = 1\\n'\n"
        assert box.command(server.id).status.ending is None

        box.undo(undone.before)
        assert box.files.list("/workspace") == []
        records = [each.document for each in box.audit(operation=["mark", "undo", "result"])]
        assert [(each["operation"], each["user"]) for each in records[:3]] == [
            ("mark", "alice"),
            ("undo", "alice"),
            ("result", "alice"),
        ]
        assert (records[1]["mark"], records[2]["changes"]) == (result.mark.id, len(result.changes))
        assert "before: mark 2" in team.as_("alice").sandgate("audit", box.name, "--operation", "undo").stdout


def test_the_command_prints_a_patch_that_git_applies_and_marks_outlast_a_pause(alice, drive, team, tmp_path):
    for name, text in {"a.py": "one\ntwo\n", "old name": "moved\n", "gone": "x\n"}.items():
        (tmp_path / name).write_text(text)
    drive.upload(tmp_path, "/")
    sandgate_ = team.as_("alice").sandgate
    with alice.sandboxes.create(mounts={"/workspace": drive}) as box:
        assert "Nothing has changed" in sandgate_("diff", box.name).stderr
        assert "has no mark yet" in sandgate_("undo", box.name, check=False).stderr
        script = "echo three >>a.py; mv 'old name' new; rm gone; printf '\\0' >image; git init -q"
        said = sandgate_("run", box.name, "--mark", "--shell", script).stderr
        assert f"sandgate undo {box.name} 1" in said
        assert "has mark 2 (done)" in sandgate_("mark", box.name, "done").stdout
        box.run("echo four >>a.py")
        box.pause()
        assert "is paused" in sandgate_("diff", box.name, check=False).stderr
        box.resume()

        patch = sandgate_("diff", box.name).stdout
        subprocess.run(["git", "apply"], cwd=tmp_path, input=patch, text=True, check=True)

        assert {each.name: each.read_text() for each in tmp_path.iterdir()} == {
            "a.py": "one\ntwo\nthree\nfour\n",
            "new": "moved\n",
        }
        assert "# image: binary file added, 1 bytes" in patch
        listing = sandgate_("diff", box.name, "--stat", "--exclude", ".git", "--exclude", "image").stdout
        assert listing.splitlines()[-1] == "1 modified, 1 renamed, 1 deleted; 2 lines added, 1 removed"
        (change,) = json.loads(sandgate_("diff", box.name, "--since", "done", "-o", "json").stdout)["changes"]
        assert (change["path"], change["linesAdded"]) == ("/workspace/a.py", 1)
        assert [line.split()[0] for line in sandgate_("marks", box.name).stdout.splitlines()] == [
            "MARK",
            "start",
            "1",
            "2",
        ]
        assert "1 added" in sandgate_("undo", box.name, "start", "--only", "gone").stdout
        assert "To take this back" in sandgate_("undo", box.name, "1").stdout
        assert box.changes() == []
        assert "no mark 'dnoe'" in sandgate_("undo", box.name, "dnoe", check=False).stderr


def test_diff_and_undo_keep_to_the_rules_and_the_grant_in_force(alice, drive):
    for path in ("/team/free", "/team/frozen", "/team/.env", "/other"):
        drive.write(path, "old")
    drive.set_permissions([{"labels": {"team": "a"}, "path": "/team"}])
    with alice.sandboxes.create(mounts={"/workspace": drive}, labels={"team": "a"}) as box:
        mark = box.run("echo new | tee free frozen .env", mark=True).mark
        drive.write("/other", "new")
        box.set_acls({"/workspace/**": "rw", "/workspace/frozen": "ro", "/workspace/.env": "deny"})

        diff, undone = box.diff(), box.undo(mark)

        assert kinds(diff.changes) == ["modified /workspace/free", "modified /workspace/frozen"]
        assert b".env" not in diff.patch
        assert (kinds(undone.changes), undone.left, undone.denied) == (
            ["modified /workspace/free"],
            ["/workspace/frozen"],
            1,
        )
        assert [
            drive.read_text(each)[:3] for each in ("/team/free", "/team/frozen", "/team/.env", "/other")
        ] == ["old", "new", "new", "new"]

        drive.set_permissions([{"labels": {"team": "a"}, "path": "/team", "mode": "read"}])
        box.pause()
        box.resume()
        assert box.undo(undone.before).left == ["/workspace/free"]
        assert drive.read_text("/team/free") == "old"


def test_they_are_entering_and_a_mark_is_for_those_who_could_enter_then(alice, connect, drive):
    with alice.sandboxes.create(mounts={"/workspace": drive}, access="Private") as box:
        box.run("echo private >notes")
        mark = box.run("rm notes; echo public >work", mark=True).mark
        bobs = connect("bob").sandboxes.get(box.name)
        for work in (bobs.changes, bobs.mark, bobs.marks, lambda: bobs.undo("start")):
            with pytest.raises(sandgate.Forbidden, match="it is Private"):
                work()
        assert [each.user for each in box.audit(denied=True, operation="undo")] == ["bob"]

        box.invite("bob")

        assert (kinds(bobs.changes()), [each.id for each in bobs.marks()]) == (
            ["added /workspace/work"],
            ["start"],
        )
        for work in (bobs.diff, bobs.undo):
            with pytest.raises(sandgate.NotFound, match="that you may use"):
                work(mark)
        assert b"-private" in box.diff(mark).patch


def test_a_restricted_workspaces_mount_is_for_admins_and_an_undo_covers_all_drives(alice, connect, team):
    workspaces = [{"name": "dev"}, {"name": "broker", "restriction": {"lifetime": "ALWAYS"}}]
    paths = [
        {"name": "work", "mountPath": "/workspace", "workspaces": ["dev", "broker"]},
        {"name": "keys", "mountPath": "/keys", "workspaces": ["broker"]},
    ]
    team.as_("ada").apply(support.template("two", workspaces=workspaces, volumeMounts=paths))
    mounts = {path: alice.drives.create(f"two-{path[1:]}") for path in ("/workspace", "/keys")}
    with alice.sandboxes.create(template="two", mounts=mounts) as box:
        adas = connect("ada").sandboxes.get(box.name)
        mark = adas.workspace("broker").run("echo 1 | tee /keys/k /workspace/w", mark=True).mark

        assert kinds(box.changes(mark)) == ["added /workspace/w"]
        assert (kinds(adas.changes(mark)), adas.diff().root) == (["added /keys/k", "added /workspace/w"], "/")
        before = box.undo(mark).before
        assert kinds(adas.changes()) == ["added /keys/k"]
        box.undo(before)
        assert len(adas.undo(mark).changes) == 2
        assert adas.changes() == []


def test_a_sandbox_with_no_drive_says_so_before_it_runs_anything(alice):
    with alice.sandboxes.create() as box:
        with pytest.raises(sandgate.Conflict, match="has no Drive"):
            box.run("touch ran", mark=True)
        assert box.files.list("/workspace") == []
