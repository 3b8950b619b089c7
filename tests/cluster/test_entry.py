"""Who may enter, by every door, with plain kubectl and the shipped roles."""

import concurrent.futures
import json
import subprocess

import pytest
from cluster import support
from cluster.commands_api import Commands
from cluster.support import sandbox, template

PEOPLE = {"owner": "alice", "collaborator": "bob", "member": "carol", "admin": "ada", "outsider": "eve"}
DOORS = "exec", "attach", "cp", "port-forward", "proxy", "debug", "run", "logs"
INVITED = {"mode": "Collaborated", "users": ["bob"]}
SERVER = {"command": ["python", "-m", "http.server", "8000"], "ports": [{"containerPort": 8000}]}
DEBUG = "--image=sandgate-workspace:0.1.0", "--image-pull-policy=IfNotPresent"


def workspace(name="dev", lifetime=None, **more):
    return {"name": name} | ({"restriction": {"lifetime": lifetime}} if lifetime else {}) | more


def first_line(user, *arguments):
    """For commands that stay once they are let in."""
    with subprocess.Popen(
        [*user.command, *arguments], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as process:
        try:
            return process.stdout.readline()
        finally:
            process.kill()


def knock(user, pod, door, folder):
    """None if the user got in, and otherwise what was said."""
    if door in ("run", "logs"):
        request = ("PUT", f"/{user.user}", {"args": ["true"]}) if door == "run" else ("GET", "/-")
        refused = Commands(user).refusal(*request)
        return refused and str(refused)
    if door == "port-forward":
        said = first_line(user, "port-forward", pod, ":8000")
        return None if said.startswith("Forwarding") else said
    if door == "attach":
        # A workspace has no terminal to show, so the API server's own answer has to tell.
        done = user(
            "get",
            "--raw",
            f"/api/v1/namespaces/{user.namespace}/pods/{pod}/attach?container=dev&stdout=true",
            check=False,
        )
        return None if "Upgrade request required" in done.stderr else done.stderr
    arguments = {
        "exec": ("exec", pod, "-c", "dev", "--", "true"),
        "cp": ("cp", f"{pod}:/etc/passwd", str(folder / user.user), "-c", "dev"),
        "proxy": ("get", "--raw", f"/api/v1/namespaces/{user.namespace}/pods/http:{pod}:8000/proxy/"),
        "debug": ("debug", pod, "--profile=restricted", *DEBUG, "--", "true"),
    }[door]
    done = user(*arguments, check=False)
    return None if done.returncode == 0 else done.stderr


TABLE = [
    ({"mode": "Shared"}, None, {"owner", "collaborator", "member", "admin"}),
    (INVITED, None, {"owner", "collaborator"}),
    ({"mode": "Private"}, None, {"owner"}),
    ({"mode": "Shared"}, "STARTUP", {"admin"}),
    (INVITED, "STARTUP", set()),
    (INVITED | {"users": ["bob", "ada"]}, "ALWAYS", {"admin"}),
    ({"mode": "Private"}, "STARTUP", set()),
    ({"mode": "Shared"}, "left", {"owner", "collaborator", "member", "admin"}),
    (INVITED, "left", {"owner", "collaborator"}),
    ({"mode": "Private"}, "left", {"owner"}),
]


@pytest.mark.parametrize(
    ("access", "restriction", "admitted"), TABLE, ids=[f"{a['mode']}-{r}" for a, r, _ in TABLE]
)
def test_each_door_opens_for_just_these_people(kube, ada, tmp_path, access, restriction, admitted):
    ada.apply(
        template(
            workspaces=[workspace(lifetime={"left": "STARTUP"}.get(restriction, restriction), **SERVER)],
            volumeMounts=[],
        )
    )
    kube.as_("alice").apply(sandbox(access=access))
    kube.ready("s")
    if restriction == "left":
        ada.sandgate("restriction", "disable", "s")
    pod = kube.status()["podName"]
    address = kube.get("pod", pod)["status"]["podIP"]
    support.eventually(lambda: support.connects(address, 8000))

    def try_all(user):
        return {door: knock(kube.as_(user), pod, door, tmp_path) for door in DOORS}

    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        said = dict(zip(PEOPLE, pool.map(try_all, PEOPLE.values()), strict=True))

    for role, answers in said.items():
        if role not in (*admitted, "outsider"):
            assert answers["run"] == answers["logs"]
            assert answers["exec"].strip().endswith(answers["run"])
        for door, answer in answers.items():
            if role in admitted:
                assert answer is None, (role, door)
            elif role == "outsider":
                assert "forbidden" in answer.lower(), (role, door)
            else:
                assert (
                    "ask alice to invite you" in answer or "only admins may enter; ask an admin" in answer
                ), (role, door)
    recorded = {
        (each["user"], each["verdict"])
        for each in kube.audit(kube.get("sandbox/s"))
        if "user" in each and "object" not in each
    }
    assert recorded == {
        (user, "allowed" if role in admitted else "denied")
        for role, user in PEOPLE.items()
        if role != "outsider"
    }


def test_open_workspace_beside_a_restricted_one_lets_in_by_some_doors(kube, ada, bob, tmp_path):
    ada.apply(template(workspaces=[workspace(**SERVER), workspace("vault", "ALWAYS")]), sandbox())
    ada.ready("s")
    pod = ada.status()["podName"]
    support.eventually(lambda: knock(bob, pod, "proxy", tmp_path) is None)

    assert {door for door in DOORS if knock(bob, pod, door, tmp_path)} == {"debug"}
    assert "workspace vault is in Restriction Mode" in bob.refusal("exec", pod, "-c", "vault", "--", "true")
    ada("debug", pod, "--profile=restricted", *DEBUG, "-c", "admins", "--", "sleep", "inf")
    assert "Restriction Mode" in bob.refusal("exec", pod, "-c", "admins", "--", "true")


def test_invited_group_may_enter(kube, alice):
    alice.apply(sandbox(access={"mode": "Private"}))
    alice.ready("s")
    assert "alice, group ops" in alice.sandgate("access", "invite", "s", "--group", "ops").stdout
    command = "exec", alice.status()["podName"], "--", "true"

    kube.as_("carol")("--as-group=ops", *command)
    assert "ask alice" in kube.as_("carol").refusal("--as-group=other", *command)


def test_debug_container_gets_no_volume_secret_or_privilege(organisation):
    kube = organisation(security="privileged")
    locked = template("locked", workspaces=[workspace(lockdown={})])
    kube.apply(template(), locked, sandbox(), sandbox("locked", template="locked"))
    kube("run", "plain", *DEBUG, "--", "sleep", "inf")
    kube.ready("s", "locked")
    bob, pod = kube.as_("bob"), kube.status()["podName"]
    harmless = {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}}

    def refusal(**fields):
        container = {"name": "d", "image": "sandgate-workspace:0.1.0", "securityContext": harmless} | fields
        # Older releases of kubectl cannot patch this subresource by name.
        route = f"/api/v1/namespaces/{kube.namespace}/pods/{pod}/ephemeralcontainers"
        edited = kube.get("pod", pod)
        edited["spec"]["ephemeralContainers"] = [container]
        del edited["metadata"]["resourceVersion"]
        done = bob("replace", "--raw", route, "-f", "-", stdin=json.dumps(edited), check=False)
        assert done.returncode != 0
        return done.stderr

    assert "volumeMounts" in refusal(volumeMounts=[{"name": "run-0", "mountPath": "/x"}])
    assert "envFrom" in refusal(envFrom=[{"secretRef": {"name": "a"}}])
    assert "env.valueFrom" in refusal(
        env=[{"name": "A", "valueFrom": {"secretKeyRef": {"name": "a", "key": "b"}}}]
    )
    for profile in ("general", "sysadmin", "netadmin"):
        assert "--profile=restricted" in bob.refusal("debug", pod, f"--profile={profile}", *DEBUG)
    assert "Lockdown" in bob.refusal(
        "debug", kube.status("locked")["podName"], "--profile=restricted", *DEBUG
    )
    assert "only the pods of Sandboxes" in bob.refusal("debug", "plain", "--profile=sysadmin", *DEBUG)
    kube("delete", "pod/plain", "--now")


def test_member_gains_nothing_by_editing(kube, alice, bob, ada):
    ada.apply(support.stubborn_template())
    alice.apply(sandbox(access={"mode": "Private"}))
    alice.ready("s")
    pod = alice.status()["podName"]

    for user in (bob, ada):
        assert "only the owner may change it; ask alice" in user.refusal(sandbox(access={"mode": "Shared"}))
        assert "only the owner may confirm" in user.refusal(
            "annotate", "sandbox/s", "sandgate.dev/confirmed=1"
        )
        assert "spec.owner" in user.refusal(sandbox(owner=user.user))
        assert "forbidden" in user.refusal("label", "pod", pod, "sandgate.dev/sandbox-").lower()
    assert "forbidden" in bob.refusal(template(pool={})).lower()
    assert "image of a sandbox's pod cannot change" in kube.refusal(
        "set", "image", f"pod/{pod}", "dev=sandgate:0.1.0"
    )
    bob.apply(sandbox(labels={"team": "b"}), verb=("replace",))

    assert alice.get("sandbox/s")["spec"]["access"] == {"mode": "Private"}
    assert "ask alice" in bob.refusal("exec", pod, "--", "true")
    # Nor does a Sandbox of the same name open the pod that is still stopping.
    bob("delete", "sandbox/s", "--wait=false")
    bob("patch", "sandbox/s", "--type=merge", "-p", '{"metadata": {"finalizers": null}}')
    bob.apply(sandbox())
    assert "no Sandbox stands behind this pod" in bob.refusal("exec", pod, "--", "true")
    kube("delete", "pod", pod, "--force", "--ignore-not-found")


def test_policy_sets_the_default_mode_and_protects_labels(kube, alice, bob, ada):
    policy = support.manifest(
        "SandboxPolicy", "default", {"defaultAccessMode": "Private", "protectedLabels": ["team"]}
    )
    assert "forbidden" in alice.refusal(policy).lower()
    ada.apply(policy)
    ada.ready("sandboxpolicy/default")
    rule = {
        "apiGroups": ["sandgate.dev"],
        "resources": ["labels"],
        "resourceNames": ["team=a"],
        "verbs": ["use"],
    }
    kube.apply(
        {
            "apiVersion": "rbac.authorization.k8s.io/v1",
            "kind": "Role",
            "metadata": {"name": "a"},
            "rules": [rule],
        }
    )
    kube("create", "rolebinding", "a", "--role=a", "--user=alice")

    assert "the label team=b is protected" in alice.refusal(sandbox(labels={"team": "b"}))
    alice.apply(sandbox(labels={"team": "a", "free": "any"}))
    assert "Mode:            Private" in bob.sandgate("access", "show", "s").stdout
    alice.ready("s")
    alice.sandgate("access", "shared", "s")
    bob("label", "sandbox/s", "team-")

    assert "team=a is protected" in bob.refusal("exec", alice.status()["podName"], "--", "true")
    assert "spec.env: the label team=a" in bob.refusal(sandbox(env=[{"name": "A"}]))
    assert "spec.mounts: the label team=a" in bob.refusal(
        sandbox("s", {"mountPoint": "/workspace", "acls": []})
    )
    alice.sh("s", "true")
    bob("delete", "sandbox/s")
