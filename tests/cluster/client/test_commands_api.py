"""Supervised commands in real pods. tests/agent/node/commands has the cases that need no kubelet."""

import concurrent.futures
import json
import re
import socket
import subprocess

import openapi_schema_validator
import pytest
from cluster import support
from cluster.commands_api import Commands
from cluster.support import drive, eventually, mount, rules, sandbox, template

import sandgate
from sandgate import openapi

DAEMON = "(setsid sleep 987 >/dev/null 2>&1 &)"
CONFINEMENT = """
grep -E '^(Uid|Gid|Groups|Cap|NoNewPrivs|Seccomp)' /proc/$pid/status
cat /proc/$pid/limits /proc/$pid/oom_score_adj
for each in /proc/$pid/ns/*; do readlink $each; done
sed 's|/sandgate-command-[0-9a-f]*$||' /proc/$pid/cgroup
"""


def processes(commands):
    return commands.run(["ps", "-eo", "args"])["stdout"].splitlines()


def test_the_routes_answer_as_the_reference_and_the_openapi_document_say(kube, alice, bob):
    acls = rules(rw="/workspace/**", deny="/workspace/.env", ro="/workspace/fixed")
    alice.apply(drive(), sandbox("s", mount(acls=acls), env=[{"name": "A", "value": "of the Sandbox"}]))
    alice.ready("s")
    hers, his = Commands(alice), Commands(bob)

    page = (support.ROOT / "docs/reference/commands-api.md").read_text()
    start = re.search(r"echo '(.*)' \| kubectl replace --raw \$route/first -f -", page)[1]
    said = alice("replace", "--raw", f"{hers.route}/first", "-f", "-", stdin=start).stdout
    shown = re.search(r"```json\n(.*?)```", page, re.S)[1]
    for line, expected in zip(filter(None, said.splitlines()), shown.splitlines(), strict=True):
        assert json.loads(line).items() >= json.loads(expected).items()
        schema = {"$ref": "#/components/schemas/CommandEvent", "components": openapi.document()["components"]}
        openapi_schema_validator.validate(
            json.loads(line), schema, cls=openapi_schema_validator.OAS30Validator
        )

    script = 'echo x >>ran; echo "$PWD $A $B"; cat .env; touch fixed; exit 3'
    done = hers.run(script, id="once", env={"B": "hunter2"})
    assert (done["exitCode"], done["stdout"]) == (3, "/workspace of the Sandbox hunter2\n")
    assert {(each["path"], each["rule"]) for each in done["denials"]} == {
        ("/workspace/.env", "/workspace/.env"),
        ("/workspace/fixed", "/workspace/fixed"),
    }
    assert hers.run(script, id="once") == his.read("once") == done
    assert (after := hers.run("cat ran", id="after"))["stdout"] == "x\n"
    assert after["denials"] == []
    assert hers.read("once", stdout=11)["stdout"] == "of the Sandbox hunter2\n"

    hers.run(f"{DAEMON}; cat; sleep 987", id="long", detach=True, inputOpen=True)
    assert hers.call("PUT", "/long/input", b"in", offset=0) == [{"offset": 2, "closed": False}]
    assert hers.call("PUT", "/long/input", b"nput", offset=1, end="true") == [{"offset": 5, "closed": True}]
    eventually(lambda: hers.read("long")["stdout"] == "input")
    assert his.refusal("PUT", "/long/input", b"x").code == 403
    assert his.call("DELETE", "/long")[0]["ending"] == "Killed"
    assert "sleep 987" not in processes(hers)
    assert his.ids()[:4] == ["first", "once", "after", "long"]

    true = {"args": ["true"]}
    for refused, reason, named in (
        (hers.refusal("PUT", "/once", true), "Conflict", "id:"),
        (his.refusal("PUT", "/first", json.loads(start)), "Conflict", "id:"),
        (hers.refusal("PUT", "/a", true, pod="old"), "PodChanged", "new pod"),
        (hers.refusal("PUT", "/a", true, workspace="absent"), "BadRequest", "workspace:"),
        (hers.refusal("PUT", "/a", true | {"timeout": 1}), "BadRequest", "timeout"),
        (hers.refusal("PUT", "/a", {"args": ["a\0"]}), "BadRequest", "args[0]"),
        (hers.refusal("PUT", "/..%2F..%2Fx", true), "BadRequest", "id:"),
        (hers.refusal("GET", "/once", stdout=999), "BadRequest", "stdout:"),
        (hers.refusal("GET", "/once", follow="true"), "BadRequest", "follow"),
        (hers.refusal("GET", "/a"), "CommandNotFound", "sandgate ps"),
        (hers.refusal("PUT", "/a/b", true), "NotFound", "PUT exec/ID"),
        (Commands(alice, "absent").refusal("GET"), "NotFound", "absent"),
    ):
        assert refused.reason == reason, refused
        assert named in str(refused)

    with sandgate.Client(kubeconfig=support.KUBECONFIG, namespace=kube.namespace, as_user="alice") as client:
        assert client.sandboxes.get("s").exec(["sh", "-c", "exit 5"], on_output=print) == 5
    records = alice.audit("s")
    assert "hunter2" not in json.dumps(records)

    def the(operation, **fields):
        found = [each for each in records if each["operation"] == operation]
        matching = [each for each in found if each.items() >= fields.items()]
        assert matching, found
        return matching[0]

    assert the("run", commandId="once", user="alice", cwd="/workspace")["args"] == [script]
    assert the("exit", commandId="once", exitCode=3)["duration"] > 0
    assert the("lookup", path="/workspace/.env")["commandId"] == "once"
    assert the("logs", commandId="once")["user"] == the("kill", commandId="long")["user"] == "bob"
    assert the("exec", user="alice", cwd="/home/dev")["args"][-3:] == ["sh", "-c", "exit 5"]
    assert the("exit", exitCode=5, user="alice")["duration"] > 0

    alice.pause()
    assert "sandgate resume s" in str(hers.refusal("PUT", "/a", true))


def test_a_command_is_confined_exactly_as_its_workspace_is(organisation):
    kube = organisation(security="baseline")
    limited = {"limits": {"memory": "200Mi", "cpu": "1"}}
    workspaces = [
        {"name": "locked", "lockdown": {"egress": {}}, "resources": limited},
        {"name": "root", "runAsUser": 0},
        {"name": "bare", "image": "sandgate-bare:test", "runAsUser": 1234, "readOnlyRoot": True},
    ]
    kube.apply(template(workspaces=workspaces), sandbox())
    kube.ready("s")
    commands = Commands(kube)

    def confinement(workspace, pid):
        done = commands.run(f"pid={pid}\n{CONFINEMENT}", workspace=workspace)
        assert (done["exitCode"], done["stderr"]) == (0, "")
        return done["stdout"]

    for name, uid in (("locked", 1000), ("root", 0), ("bare", 1234)):
        own = confinement(name, "$$")
        assert own == confinement(name, 1)
        assert f"Uid:\t{uid}\t" in own
        assert "NoNewPrivs:\t1\nSeccomp:\t2\n" in own
        assert ("CapEff:\t0000000000000000" in own) == (uid != 0)

    with socket.create_server(("10.231.0.254", 0)) as server:
        connect = ["python", "-c", f"import socket; socket.create_connection({server.getsockname()}, 9)"]
        assert commands.run(connect, workspace="root")["exitCode"] == 0
        assert "ConnectionRefusedError" in commands.run(connect, workspace="locked")["stderr"]
    leave = "for each in $(find /sys/fs/cgroup -name cgroup.procs); do echo $$ >$each && echo left; done"
    escaping = commands.run(f"{leave}; {DAEMON}; sleep 987", workspace="root", timeLimit=2)
    assert (escaping["ending"], escaping["stdout"]) == ("TimedOut", "")
    assert "Read-only file system" in escaping["stderr"]
    assert "sleep 987" not in commands.run("ps -eo args", workspace="root")["stdout"]


def test_commands_and_logs_are_for_those_who_could_enter_then_and_still_can(kube, ada, bob):
    setup = {"files": [support.script("/etc/sandbox.d/setup", "echo from setup")]}
    vault = {"name": "vault", "restriction": {"lifetime": "STARTUP"}, "system": setup}
    ada.apply(template(workspaces=[{"name": "dev", "system": setup}, vault]))
    alice = kube.as_("alice")
    alice.apply(sandbox(access={"mode": "Private"}))
    alice.ready("s")
    hers, his, admins = Commands(alice), Commands(bob), Commands(ada)

    def audited_arguments(reader):
        return {
            each["commandId"]: each.get("args")
            for each in reader.audit("s", operation="run")
            if "commandId" in each
        }

    hers.run("echo private", id="private")
    eventually(lambda: hers.read("-")["stdout"] == "from setup\n")
    assert "from setup" not in alice("logs", alice.status()["podName"]).stdout
    alice.sandgate("access", "shared", "s")
    admins.run("echo restricted", id="restricted", workspace="vault")
    his.run(DAEMON, id="left")
    his.run("sleep 987", id="running", detach=True)

    assert (hers.ids(), his.ids()) == (["private", "left", "running"], ["left", "running"])
    assert his.refusal("GET", "/private").code == hers.refusal("DELETE", "/restricted").code == 404
    assert his.read("-")["stdout"] == "<Withheld>"
    assert "Restriction Mode" in str(hers.refusal("GET", "/-", workspace="vault"))
    both = {"left": [DAEMON], "running": ["sleep 987"]}
    assert audited_arguments(alice) == both | {"private": ["echo private"], "restricted": None}
    assert audited_arguments(ada) == both | {"private": None, "restricted": ["echo restricted"]}

    ada.sandgate("restriction", "disable", "s", "-c", "vault")
    assert hers.refusal("GET", "/restricted").code == 404
    assert hers.read("-", workspace="vault")["stdout"] == "<Withheld>"

    assert processes(hers).count("sleep 987") == 2
    alice.sandgate("access", "private", "s")
    assert hers.read("running")["ending"] == "ShutOut"
    assert "sleep 987" not in processes(hers)
    assert his.refusal("GET", "/left").code == 403
    assert not any(audited_arguments(ada).values())
    assert "audience" not in json.dumps(alice.audit("s"))


def test_a_hundred_commands_wait_at_once_and_hold_none_of_the_api_servers_seats(kube, alice):
    alice.apply(sandbox())
    alice.ready("s")
    commands = Commands(alice)

    def run(number):
        done = commands.run(["cat"], id=f"c{number}", inputOpen=True)
        while not done["ending"]:
            done = commands.read(f"c{number}", wait="true", attached="true")
        return done["stdout"]

    with concurrent.futures.ThreadPoolExecutor(100) as pool:
        outputs = pool.map(run, range(100))
        eventually(lambda: len(commands.ids()) == 100)
        metrics = kube("get", "--raw", "/metrics").stdout
        for number in range(100):
            commands.call("PUT", f"/c{number}/input", str(number), end="true")

    assert list(outputs) == list(map(str, range(100)))
    counts = re.findall(
        r"^apiserver_flowcontrol_current_(?:executing|inqueue)_requests\{.* (\d+)$", metrics, re.M
    )
    assert counts
    assert sum(map(int, counts)) < 50


@pytest.mark.long
def test_a_command_is_killed_once_its_client_is_gone_or_its_container_stops(kube, alice):
    alice.apply(sandbox())
    alice.ready("s")
    commands, pod = Commands(alice), alice.get("pod", alice.status()["podName"])
    commands.run("sleep 654", id="detached", detach=True)
    start = json.dumps({"args": [f"{DAEMON}; sleep 987"], "shell": True})
    with pytest.raises(subprocess.TimeoutExpired):
        alice("replace", "--raw", f"{commands.route}/gone", "-f", "-", stdin=start, timeout=4)

    # One who only watches is not its client.
    assert eventually(lambda: commands.read("gone", wait="true")["ending"]) == "Abandoned"
    assert [each for each in processes(commands) if each in ("sleep 654", "sleep 987")] == ["sleep 654"]

    support.crash_container(pod)
    # Or the next one could start in the dying container, and be lost too.
    alice.until(
        f"pod/{pod['metadata']['name']}", lambda it: it["status"]["containerStatuses"][0]["restartCount"]
    )
    assert eventually(lambda: not commands.refusal("PUT", "/next", {"args": ["true"]}))
    assert (commands.read("detached")["ending"], commands.read("next")["exitCode"]) == ("Lost", 0)
    alice("delete", "sandbox/s")
    support.assert_no_trace(pod)
