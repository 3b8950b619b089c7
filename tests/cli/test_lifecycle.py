"""What the commands ask for, and what they do when it goes wrong."""

import json
import re

import pytest
from cli.apiserver import state

RUNNING = {"podName": "sgs-s", "workspaces": [{"name": "dev"}, {"name": "db"}]}


@pytest.fixture(autouse=True)
def _objects(api):
    api.add(
        "sandboxtemplates", "t", {"volumeMounts": [{"mountPath": path} for path in ("/w", "/data", "/tmp")]}
    )
    api.add("drives", "d")
    api.add("drives", "e")
    api.add("sandboxes", "s", {"template": "t"}, state("Ready", **RUNNING))
    api.add("sandboxsnapshots", "snap", {"sandbox": "s"}, {"template": "t"})


def test_create_turns_options_into_a_sandbox(sandgate, api):
    api.script = [state("Starting"), state("Ready")]
    options = "--mount d:/w/ --label a=b --env A=x=y --access private --pause-after 1h --delete-after 7d"

    made = json.loads(sandgate("create", "--template", "t", *options.split(), "-o", "json").stdout)

    assert re.fullmatch(r"t-\w{5}", made["metadata"]["name"])
    assert made["metadata"]["labels"] == {"a": "b"}
    assert made["status"] == state("Ready")
    assert made["spec"] == {
        "template": "t",
        "mounts": [{"drive": "d", "mountPoint": "/w"}],
        "env": [{"name": "A", "value": "x=y"}],
        "access": {"mode": "Private"},
        "expiry": {"pauseAfter": "1h", "deleteAfter": "7d"},
    }


def test_waiting_is_one_watch(sandgate, api):
    api.script = [state("PodPending"), state("Starting"), state("Ready", warm=True)]

    assert sandgate("create", "new").stdout == "sandbox/new is ready (from the pool)\n"
    assert [(each.command, "watch" in each.query) for each in api.requests] == [
        ("POST", False),
        ("GET", True),
    ]


def test_waiting_outlives_a_broken_watch(sandgate, api):
    api.script = [state("Starting"), None, state("Ready")]

    assert sandgate("create", "new").stdout == "sandbox/new is ready\n"


def test_waiting_ends_at_a_timeout_or_a_deletion(sandgate, api):
    assert "but it goes on" in sandgate("create", "new", "--timeout", "0.1", status=1).stderr
    assert "new" in api.names("sandboxes")

    api.script = [lambda _: api.objects.pop(("team", "sandboxes", "gone"))["status"]]
    assert "was deleted" in sandgate("create", "gone", status=1).stderr


@pytest.mark.parametrize(
    ("options", "status", "said"),
    [
        ("create --mount d", 2, "DRIVE:PATH"),
        ("create --env A", 2, "KEY=VALUE"),
        ("create --pause-after soon", 2, "1h30m"),
        ("-A create", 2, "only for status"),
        ("create --mount typo:/w", 1, "kubectl get drives -n team"),
        ("create --template typo", 1, "kubectl get sandboxtemplates"),
        ("fork --snapshot s", 1, "kubectl get sandboxsnapshots"),
    ],
)
def test_mistake_makes_nothing(sandgate, api, options, status, said):
    assert said in sandgate(*options.split(), status=status).stderr
    assert api.names("sandboxes") == ["s"]


def test_no_wait_may_name_what_is_yet_to_come(sandgate, api):
    assert sandgate("create", "new", "--mount", "later:/w", "--no-wait").stdout == "sandbox/new created\n"


@pytest.mark.parametrize("verb", ["create new --template t", "fork s new", "fork --snapshot snap new"])
def test_each_rule_goes_to_the_mount_that_it_lies_in(sandgate, api, tmp_path, verb):
    file, rules = (
        tmp_path / "acls",
        [{"path": f"{path}/**", "access": "ro"} for path in ("/tmp", "/data", "/w")],
    )
    command = [*verb.split(), "--mount", "d:/w", "--mount", "e:/data", "--acls", str(file), "--no-wait"]

    file.write_text(json.dumps([*rules, {"path": "/etc/**", "access": "deny"}]))
    assert f'{file}:1: "/etc/**": it reaches outside' in sandgate(*command, status=1).stderr
    file.write_text(json.dumps(rules[:2]))
    assert "has no rule for /w" in sandgate(*command, status=1).stderr
    file.write_text("[]")
    sandgate(*command)
    assert [each["acls"] for each in api.spec("new")["mounts"]] == [[], [], []]
    file.write_text(json.dumps(rules))
    sandgate(*command)
    assert api.spec("new")["mounts"] == [
        {"drive": "d", "mountPoint": "/w", "acls": [rules[2]]},
        {"drive": "e", "mountPoint": "/data", "acls": [rules[1]]},
        {"mountPoint": "/tmp", "acls": [rules[0]]},
    ]


def test_sandbox_whose_setup_failed_is_kept(sandgate, api):
    api.script = [state("SetupFailed", "It exited with 3.")]

    assert "sandgate exec new" in sandgate("create", "new", status=1).stderr
    assert "new" in api.names("sandboxes")


def test_failed_pause_is_taken_back(sandgate, api):
    api.script = [state("Pausing"), state("CheckpointFailed", "The store is \x1b[2Jdown.")]

    assert r"keeps running: The store is \x1b[2Jdown." in sandgate("pause", "s", status=1).stderr
    assert api.spec("s")["paused"] is False


@pytest.mark.parametrize(("verb", "plural"), [("snapshot", "sandboxsnapshots"), ("fork", "sandboxes")])
def test_copy_whose_checkpoint_failed_is_removed(sandgate, api, verb, plural):
    api.script = [state("SourceNotReady"), state("CheckpointFailed", "The store is down.")]

    assert "The store is down." in sandgate(verb, "s", "copy", status=1).stderr
    assert "copy" not in api.names(plural)


def test_refused_restore_is_taken_back(sandgate, api):
    api.script = [state("RestoreRefused", "It is another's.")]

    assert "not restored: It is another's." in sandgate("restore", "s", "snap", status=1).stderr
    assert "restore" not in api.spec("s")


def test_restore_waits_for_its_own_token_and_the_new_pod(sandgate, api):
    def applied(reason):
        return lambda item: state(reason, restored=item["spec"]["restore"]["token"])

    api.script = [state("Ready", restored="earlier"), applied("RestoreFailed"), applied("Ready")]

    shown = json.loads(sandgate("restore", "s", "snap", "-o", "json").stdout)

    assert shown["status"] == state("Ready", restored=api.spec("s")["restore"]["token"])


@pytest.mark.parametrize(
    ("line", "container", "command"),
    [
        ("s", "dev", ""),
        ("s sh -c true", "dev", "sh -c true"),
        ("-c db s grep -n x --help", "db", "grep -n x --help"),
        ("s -ic db -n team git log -- file", "db", "git log -- file"),
        ("s -cdb --as=bob ls -l", "db", "ls -l"),
        ("s --workspace db -- -odd", "db", "-odd"),
    ],
)
def test_execs_options_end_where_the_command_begins(sandgate, api, line, container, command):
    assert sandgate("exec", *line.split(), status=125).stderr == "sandgate: keep out\n"
    assert api.requests[-1].query["container"] == [container]
    assert api.requests[-1].query["command"] == ["/var/lib/sandgate/enter", *command.split()]


def test_exec_waits_for_a_sandbox_that_is_starting(sandgate, api):
    api.add("sandboxes", "s", {}, state("Starting", **RUNNING))
    api.script = [state("Ready", **RUNNING | {"podName": "sgs-next"})]

    for options, pod in ((["--no-wait"], "sgs-s"), ([], "sgs-next")):
        sandgate("exec", "s", *options, status=125)
        assert f"/pods/{pod}/exec" in api.requests[-1].path


def test_execs_own_failures_are_125(sandgate, api):
    api.add("sandboxes", "asleep", {"paused": True}, state("Paused"))

    assert "sandgate resume asleep" in sandgate("exec", "asleep", status=125).stderr
    assert "choose from dev, db" in sandgate("exec", "s", "-c", "typo", status=125).stderr
    assert "not found" in sandgate("exec", "typo", status=125).stderr
    assert "No such option" in sandgate("exec", "--typo", "s", status=125).stderr
