"""`acl show`, `acl set` and `explain`, against a scripted API server."""

import json
import subprocess
import sys

import pytest
import yaml
from cli import apiserver
from cluster.support import mount, rules

from sandgate import stamps
from sandgate.models.template import TemplateSpec
from sandgate.permissions import Grant

TEMPLATE = {
    "workspaces": [{"name": "dev"}, {"name": "db", "readOnlyRoot": True}],
    "volumeMounts": [
        {
            "name": "w",
            "mountPath": "/workspace",
            "acls": rules(rw="/workspace/**", deny="/workspace/**/.env"),
        },
        {"name": "d", "mountPath": "/data", "readOnly": True, "workspaces": ["dev"]},
        {"name": "s", "mountPath": "/scratch", "readOnly": True},
    ],
}
OWN = rules(ro="/workspace/docs/**", rw="/workspace/src/app/**")
HELD = {
    "/workspace": stamps.HeldDrive("project", "1", Grant(True)),
    "/data": stamps.HeldDrive("shared", "2", Grant(False, "/reports")),
}


def status(applied=True, generation=1, **more):
    found = {"type": "RulesApplied", "status": str(applied), "reason": "R", "observedGeneration": generation}
    return {"podName": "p", "nodeName": "n", "templateRules": "t/1", "conditions": [found]} | more


def placement(held):
    pod = stamps.PlacedPod(name="p", uid="p", drives=held) if held else None
    return {stamps.PLACEMENT: stamps.Placement(pod=pod).encode()}


@pytest.fixture(autouse=True)
def item(api):
    def add(kind, plural, name, spec, *rest, **meta):
        made = api.add(plural, name, json.loads(json.dumps(spec)), *rest, **meta)
        made.update(apiVersion="sandgate.dev/v1alpha1", kind=kind)
        return made

    annotations = placement(HELD) | {
        stamps.ORIGIN: stamps.Origin(creator="alice", groups=(), created="", labels={"team": "a"}).encode(),
        stamps.TEMPLATE: stamps.TemplateCopy.of(TemplateSpec.model_validate(TEMPLATE)).encode(),
    }
    add("SandboxTemplate", "sandboxtemplates", "t", TEMPLATE)
    add("Drive", "drives", "project", {"permissions": [{"labels": {"team": "a"}, "mode": "read"}]})
    add("Drive", "drives", "shared", {"owner": "bob", "permissions": [{"labels": {"team": "b"}}]})
    spec = {
        "template": "t",
        "owner": "alice",
        "mounts": [mount("project", acls=OWN), mount("shared", "/data")],
    }
    return add("Sandbox", "sandboxes", "s", spec, status(), annotations=annotations)


@pytest.fixture
def explain(sandgate):
    return lambda *words: json.loads(sandgate("explain", "s", *words, "-o", "json").stdout)


@pytest.fixture
def acl_set(api, sandgate):
    def run(*words, **options):
        api.script = [status(applied=False), status()]
        return sandgate("acl", "set", "s", *words, **options)

    return run


@pytest.mark.parametrize(
    ("words", "verdict", "layer", "rule"),
    [
        ("/workspace/src/app/main.py", "rw", "sandbox", "/workspace/src/app/**"),
        ("//workspace/./src/../docs/", "ro", "sandbox", "/workspace/docs/**"),
        ("/workspace/src/app/.env/x", "deny", "template", "/workspace/**/.env"),
        ("/workspace/other", "deny", "sandbox", None),
        ("/workspace/src", "pass", "sandbox", None),
        ("/data/q4", "ro", "drive", None),
        ("/scratch/x", "rw", None, None),
        ("/workspace2", "rw", "image", None),
        ("/etc/passwd -c db", "ro", "image", None),
        ("/data/q4 -c db", "ro", "image", None),
        ("/run/sandbox/identity/token", "ro", "system", None),
        ("/dev/shm/x", "unknown", "system", None),
    ],
)
def test_verdict_names_its_layer_and_rule(explain, words, verdict, layer, rule):
    said = explain(*words.split())

    assert (said["verdict"], said["layer"], said["rule"], said["rules"]) == (verdict, layer, rule, "Applied")


def test_people_see_what_each_layer_said(sandgate):
    assert sandgate("explain", "s", "/workspace/src/app/.env").stdout == (
        "deny: /workspace/src/app/.env in workspace dev is denied\n"
        "  LAYER      SAYS   BECAUSE\n"
        "> template   deny   the rule /workspace/**/.env\n"
        "  sandbox    rw     the rule /workspace/src/app/**\n"
        "  drive      rw     Drive project is granted read-write\n"
        "  In Drive project it is /src/app/.env\n"
    )


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("/data/q4", "/reports of Drive shared is at a readOnly path"),
        ("/data/q4", "In Drive shared it is /reports/q4"),
        ("/data/q4 -c db", "Workspace db lacks /data, which is for dev"),
        ("/scratch", "readOnly binds only a Drive"),
        ("/workspace/src/app/x", "/workspace/src has to exist already"),
        ("/workspace/\x1b[2J\n\udcff", r"/workspace/\x1b[2J\n\udcff in"),
    ],
)
def test_what_would_surprise_is_said(sandgate, words, said):
    assert said in sandgate("explain", "s", *words.split(" ")).stdout


def test_rules_that_are_on_their_way_are_marked(api, item, explain, sandgate):
    item["status"] = status(generation=0)
    assert "not applied yet" in sandgate("explain", "s", "/workspace").stdout

    item["status"] = status()
    api.spec("t", "sandboxtemplates")["volumeMounts"][0]["acls"] = []
    api.objects["team", "sandboxtemplates", "t"]["metadata"]["generation"] = 2
    said = explain("/workspace/docs")
    assert (said["verdict"], said["layer"], said["rules"]) == ("deny", "template", "Pending")


def test_rules_of_a_deleted_template_still_count(api, explain):
    del api.objects["team", "sandboxtemplates", "t"]

    assert explain("/workspace/docs/.env")["layer"] == "template"


def test_with_no_pod_the_grant_is_what_the_next_would_get(item, explain):
    item["metadata"]["annotations"] |= placement(None)

    reader, refused = explain("/workspace/src/app/x", "/data/x")["items"]

    assert (reader["verdict"], reader["layer"], reader["rules"]) == ("ro", "drive", "NoPod")
    assert (refused["verdict"], refused["layer"]) == ("deny", "drive")
    assert "ask its owner, bob" in refused["layers"][-1]["why"]


def test_show_lists_every_layer(sandgate):
    assert sandgate("acl", "show", "s", "/workspace/").stdout == (
        "/workspace\n"
        "  LAYER      ACCESS   PATH\n"
        "  template   rw       /workspace/**\n"
        "  template   deny     /workspace/**/.env\n"
        "  template   deny     (anything else)\n"
        "  sandbox    ro       /workspace/docs/**\n"
        "  sandbox    rw       /workspace/src/app/**\n"
        "  sandbox    deny     (anything else)\n"
        "  drive      rw       (Drive project is granted read-write)\n"
    )
    first, second, third = yaml.safe_load(sandgate("acl", "show", "s", "-o", "yaml").stdout)["mounts"]
    assert (first["sandbox"], second["sandbox"], third["grant"]) == (OWN, None, None)
    assert second["grant"] == {"mode": "read", "path": "/reports", "outOfDate": False}


def test_set_replaces_the_rules_of_the_mounts_that_they_lie_in(api, acl_set):
    done = acl_set("--ro", "/data/a", "--rw", "/scratch/**")

    assert api.spec("s")["mounts"] == [
        mount("project", acls=OWN),
        mount("shared", "/data", acls=rules(ro="/data/a")),
        {"mountPoint": "/scratch", "acls": rules(rw="/scratch/**")},
    ]
    assert (api.script, done.stdout.splitlines()[-1]) == ([], "The rules are in force in sandbox/s.")

    acl_set("/scratch", "--clear")
    assert [each["mountPoint"] for each in api.spec("s")["mounts"]] == ["/workspace", "/data"]
    acl_set("--clear")
    assert api.spec("s")["mounts"] == [mount("project"), mount("shared", "/data")]


def test_add_keeps_what_was_allowed(api, acl_set):
    acl_set("--add", "--deny", "/workspace/docs/**", "--deny", "/data/x")

    assert [each["acls"] for each in api.spec("s")["mounts"]] == [
        rules(rw="/workspace/src/app/**", deny="/workspace/docs/**"),
        rules(rw="/data/**", deny="/data/x"),
    ]


def test_denials_alone_are_warned_of(acl_set):
    assert "all of /data is denied" in acl_set("--deny", "/data/x").stderr


def test_rules_come_from_a_file(api, acl_set, tmp_path):
    file = tmp_path / "acls.yaml"
    file.write_text("[]")
    acl_set("/data", "-f", str(file))
    assert [each["acls"] for each in api.spec("s")["mounts"]] == [OWN, []]

    file.write_text("- path: /data/**\n  acess: ro")
    assert "acls.yaml:2: unknown key 'acess'" in acl_set("-f", str(file), status=1).stderr


@pytest.mark.parametrize(
    ("line", "code", "remedy"),
    [
        ("acl set s", 2, "give rules with --rw"),
        ("acl set s --clear --ro /data/a", 2, "only --clear"),
        ("acl set s --ro /etc/**", 1, "start it with /workspace/ or /data/ or /scratch/"),
        ("acl set s /data --ro /workspace/a", 1, "start it with /data/"),
        ("acl set s --ro /data/{a,b}", 1, "one rule for each"),
        ("acl show s /work", 1, "use /workspace or /data"),
        ("explain s src/a", 2, "not absolute"),
        ("explain s /a -c web", 1, "use dev or db"),
        ("explain typo /a", 1, "kubectl get sandboxes"),
    ],
)
def test_mistake_gets_its_remedy_and_changes_nothing(api, sandgate, line, code, remedy):
    assert remedy in sandgate(*line.split(), status=code).stderr
    assert {each.command for each in api.requests} <= {"GET"}


def test_an_earlier_generation_does_not_end_the_wait(api, sandgate):
    api.script = [status(generation=0)]

    done = sandgate("acl", "set", "s", "--clear", "--timeout", "0.3", status=1)

    assert "not finished" in done.stderr


def test_a_paused_sandbox_is_not_waited_for(item, sandgate):
    item["spec"]["paused"] = True

    assert "will start with them" in sandgate("acl", "set", "s", "--clear", "--timeout", "5").stdout


def test_an_edit_of_another_mount_meanwhile_is_kept(api, item, acl_set):
    class Racing(apiserver.Handler):
        def serve_one(self, key, body):
            if self.command == "PATCH" and body["metadata"]["resourceVersion"] == "1":
                item["spec"]["mounts"][1]["acls"], item["metadata"]["resourceVersion"] = [], "2"
                return self.answer({"message": "the object has been modified"}, 409)
            return super().serve_one(key, body)

    api.RequestHandlerClass = Racing

    acl_set("/workspace", "--clear")

    assert api.spec("s")["mounts"] == [mount("project"), mount("shared", "/data", acls=[])]


def test_rules_that_were_overwritten_are_not_called_applied(api, sandgate):
    def overwrite(item):
        item["spec"]["mounts"][0]["acls"] = []
        return status()

    api.script = [overwrite]

    assert "someone else has changed" in sandgate("acl", "set", "s", "--clear", status=1).stderr


@pytest.mark.parametrize(
    ("line", "offered"),
    [
        ("acl set ", "s"),
        ("acl show s ", "/workspace /data /scratch"),
        ("explain s /w", "/workspace"),
        ("explain s /a -c ", "dev db"),
        ("acl set s --deny /d", "/data"),
        ("explain typo ", ""),
    ],
)
def test_names_are_completed(sandgate, line, offered):
    words = {"COMP_WORDS": f"sandgate {line}", "COMP_CWORD": str(line.count(" ") + 1)}

    assert sandgate(env=words | {"_SANDGATE_COMPLETE": "complete_bash"}).stdout.split() == offered.split()


def test_other_commands_do_not_wait_for_the_models():
    script = "import sys, sandgate_cli.main; print('pydantic' in sys.modules)"

    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"
