"""Restriction Mode, and Lockdown."""

import pytest
from cluster import support
from cluster.support import sandbox, script, system, template

TOKEN = "/run/sandbox/fs/secrets/shared/vault"
SETUP = "/etc/sandbox.d/setup"
FILES = "cd /run/sandbox; find . -type f | sort"


def restricted(*files, lifetime="STARTUP", name="dev", **more):
    return {"name": name, "restriction": {"lifetime": lifetime}, "system": {"files": list(files)}} | more


@pytest.fixture
def start(kube, ada, alice):
    """Starts alice's Sandbox `s` from these workspaces, beside an admin-only secret."""

    def go(*workspaces, mounts=(), **spec):
        kube.apply(support.secret("vault", "admin-only", value="top-secret"))
        ada.apply(template(workspaces=list(workspaces), volumeMounts=list(mounts)))
        alice.apply(sandbox(**spec))
        return alice.until("sandbox/s", lambda item: item["status"].get("workspaces"))["status"]["podName"]

    yield go
    support.eventually(support.installation_is_up)


def assert_open_and_without_secret(user):
    support.eventually(lambda: user.sh("s", f"cat {TOKEN}", check=False).count("No such file"))
    assert not user.status()["workspaces"][0]["restricted"]


def is_disabling(pod):
    """Other tests' pods are on the node too."""
    # The brackets keep it from finding itself.
    folders = "grep -lazx 'disabl[e]' /proc/[0-9]*/cmdline | sed s/cmdline/cgroup/"
    script = f"{folders} | xargs -r grep -l {pod['metadata']['uid'].replace('-', '.')}"
    return bool(support.on_node(pod["spec"]["nodeName"], script, check=False).stdout)


def leave_on_cue(admin, pod):
    """Returns a function that has the workspace ask to leave, at a time when nobody can get in to do so."""
    item = admin.get("pod", pod)
    leave = f"sandgate restriction disable; cat {TOKEN}; echo returned"
    admin.sh("s", f"(until [ -e /var/lib/sandgate/go ]; do sleep .1; done; set +e; {leave}) >/tmp/log 2>&1 &")

    def cue():
        node = item["spec"]["nodeName"]
        assert not is_disabling(item)
        support.on_node(node, f"touch {support.STATE}/pods/{item['metadata']['uid']}/launchers/dev/go")
        support.eventually(lambda: is_disabling(item))

    return cue


def test_disable_returns_with_open_files_and_mappings_unreadable(start, ada, alice):
    holder = f"""
import mmap, os, subprocess
file = os.open("{TOKEN}", os.O_RDONLY)
mapped = mmap.mmap(file, 0, prot=mmap.PROT_READ)
print(len(mapped[:]), len(os.pread(file, 99, 0)), flush=True)
subprocess.run(["sandgate", "restriction", "disable"], check=True)
try:
    print(os.pread(file, 99, 0))
except OSError as error:
    print(error.strerror, flush=True)
print(mapped[:])
"""
    pod = start(restricted())
    ada.ready("s")
    assert "only admins" in alice.refusal("exec", pod, "--", "true")

    done = ada("exec", pod, "--", "python", "-c", holder, check=False)

    assert (done.stdout, done.returncode) == ("10 10\nStale file handle\n", 128 + 7)
    assert alice.get("sandbox/s")["metadata"]["annotations"]["sandgate.dev/unrestricted"] == "dev"
    alice.sh("s", "sandgate restriction disable")


def test_failed_setup_stays_restricted_and_says_nothing_to_the_log(start, ada, alice):
    pod = start(restricted(script(SETUP, f"cat {TOKEN}; cat {TOKEN} >&2; exit 1")))
    alice.reason("s", "SetupFailed")

    assert "only admins" in alice.refusal("exec", pod, "--", "true")
    assert "top-secret" not in alice("logs", pod).stdout
    assert "only an admin" in alice.sandgate("restriction", "disable", "s", check=False).stderr
    assert ada.sh("s", f"cat {TOKEN}") == "top-secret"


def test_restricted_workspace_is_apart_from_the_others_and_always_never_ends(start, ada, alice):
    mounts = [
        {"name": "a", "mountPath": "/all"},
        {"name": "b", "mountPath": "/named", "workspaces": ["vault"]},
    ]
    vault = restricted(name="vault", lifetime="ALWAYS", command=["sleep", "31337"])
    start({"name": "dev"}, vault, mounts=mounts, env=[{"name": "MINE", "value": "x"}])
    ada.ready("s")
    look = "set +e; ls -d /all /named /dev/shm/* 2>/dev/null; pgrep -cxf 'sleep 31337'; echo ${MINE:-unset}"
    ada.sh("s", "touch /dev/shm/theirs", workspace="vault")

    assert ada.sh("s", look, workspace="vault").split() == ["/dev/shm/theirs", "/named", "1", "unset"]
    assert alice.sh("s", look).split() == ["/all", "0", "x"]
    assert alice.denied("s", f"cat {TOKEN}", "No such file")
    assert "never ends" in ada.sh(
        "s", "/var/lib/sandgate/sandgate restriction disable", workspace="vault", check=False
    )
    assert "STARTUP" in ada.sandgate("restriction", "disable", "s", check=False).stderr


@pytest.mark.exclusive
def test_nothing_brings_restriction_back(start, kube, ada, alice):
    pod = start(restricted(script(SETUP, "touch /tmp/setup-ran; sandgate restriction disable")))
    alice.ready("s")
    assert alice.sh("s", "ls /tmp") == "setup-ran"

    assert "nothing brings" in ada.refusal(
        "annotate", "--overwrite", "sandbox/s", "sandgate.dev/unrestricted="
    )
    ada("annotate", "sandbox/s", "sandgate.dev/unrestricted-")
    ada.apply(sandbox(), verb=("replace",))
    ada.apply(template(workspaces=[restricted(lifetime="ALWAYS")], volumeMounts=[]))
    kube("patch", "sandbox/s", "--subresource=status", "--type=merge", "-p", '{"status": null}')
    alice.ready("s")
    assert_open_and_without_secret(alice)

    alice.sh("s", "rm /tmp/setup-ran; kill 1", check=False)
    alice.until(f"pod/{pod}", lambda item: item["status"]["containerStatuses"][0]["restartCount"])
    alice.ready("s")
    assert_open_and_without_secret(alice)

    system("delete", "pods", "--all")
    support.eventually(support.installation_is_up)
    alice.ready("s")
    assert_open_and_without_secret(alice)

    support.lose_pod(kube, kube.get("pod", pod))
    assert "later changes" in alice.replaced("s", pod)["lastReplacement"]
    assert_open_and_without_secret(alice)
    assert alice.sh("s", "ls /tmp") == ""


@pytest.mark.parametrize(
    ("victim", "step"),
    [
        pytest.param("agent", "recorded", marks=pytest.mark.exclusive),
        pytest.param("worker", "asked", marks=pytest.mark.exclusive),
        pytest.param("agent", "asked", marks=pytest.mark.exclusive),
        ("worker", "recorded"),
    ],
)
def test_crash_while_leaving_never_opens_the_door_on_a_secret(start, kube, ada, alice, step, victim):
    """The steps are: ask, record, remove the secrets, open. A stopped process holds the next one back."""
    if victim == "agent":
        support.replace_crashed_agents()
    pod = start(restricted(), mounts=[{"name": "a", "mountPath": "/a", "workspaces": ["dev"]}])
    ada.ready("s")
    node, worker = ada.status()["nodeName"], support.worker_of(ada.get("pod", pod))
    agent = support.process_of("agent", node)
    cue = leave_on_cue(ada, pod)
    support.on_node(node, f"kill -STOP {agent if step == 'asked' else worker}")
    try:
        cue()
        if step == "recorded":
            kube.until(
                "sandbox/s", lambda item: "sandgate.dev/unrestricted" in item["metadata"]["annotations"]
            )
        assert "may not enter" in alice.refusal("exec", pod, "--", "true")
    finally:
        support.on_node(
            node,
            f"kill -KILL {worker if victim == 'worker' else agent}; kill -CONT {worker} {agent}",
            check=False,
        )

    def is_open():
        done = alice("exec", pod, "--", "sh", "-c", f"echo inside; cat {TOKEN}", check=False)
        assert "top-secret" not in done.stdout
        return "inside" in done.stdout

    support.eventually(is_open)
    assert "sandgate.dev/unrestricted" in kube.get("sandbox/s")["metadata"]["annotations"]
    alice.ready("s")
    assert_open_and_without_secret(alice)
    assert alice.status()["podName"] == pod


@pytest.mark.exclusive
def test_exit_that_is_asked_for_while_the_operator_is_down_waits_for_it(start, ada, alice):
    pod = start(restricted())
    ada.ready("s")
    item, cue = ada.get("pod", pod), leave_on_cue(ada, pod)

    system("scale", "deploy/sandgate-operator", "--replicas=0")
    try:
        support.eventually(lambda: not support.own_pods("operator"))
        cue()
        assert "entry.sandgate.dev" in alice.refusal("exec", pod, "--", "true")
        assert is_disabling(item)
    finally:
        system("scale", "deploy/sandgate-operator", "--replicas=2")

    support.eventually(lambda: alice.sh("s", "cat /tmp/log", check=False).endswith("returned"))
    assert alice.sh("s", "cat /tmp/log") == f"cat: {TOKEN}: No such file or directory\nreturned"
    assert alice.status()["podName"] == pod


def test_lockdown_keeps_only_the_secrets_that_it_names(start, kube, ada, alice):
    kube.apply(*(support.secret(name, "shared", value="x") for name in ("npm-read", "deploy")))
    alice.sandgate("secret", "set", "deploy", stdin="x")
    named = {"accessibleSecrets": ["npm-*", "owner/deploy", "vault"], "allowIdentityToken": True}
    start(
        restricted(lockdown={}),
        {"name": "named", "lockdown": named},
        access={"mode": "Collaborated", "users": ["ada"], "secrets": ["deploy"]},
    )
    alice.ready("s")
    assert len(ada.sh("s", FILES).split()) == 5

    assert ada.sh("s", f"sandgate restriction disable; {FILES}") == ""
    assert alice.sh("s", FILES, workspace="named").split() == [
        "./fs/secrets/owner/deploy",
        "./fs/secrets/shared/npm-read",
        "./identity/token",
    ]


ECHO = """
import socket, sys, threading
def serve(port):
    listener = socket.create_server(("", port))
    while True:
        threading.Thread(target=echo, args=listener.accept()[:1], daemon=True).start()
def echo(peer):
    while data := peer.recv(99):
        peer.send(data)
for port in 7001, 7002, 7003:
    threading.Thread(target=serve, args=[port]).start()
"""
PROBE = """
import socket, subprocess, sys
def works(peer):
    try:
        peer = peer if isinstance(peer, socket.socket) else socket.create_connection(peer, 3)
        return peer.send(b"x") and peer.recv(1) == b"x"
    except OSError:
        return False
def report(*peers):
    print(*(int(works(peer)) for peer in peers))
"""


def probe(user, code, workspace="dev", name="s"):
    done = user(
        "exec", user.status(name)["podName"], "-c", workspace, "--", "python", "-c", PROBE + code, check=False
    )
    return (done.stdout + done.stderr).strip()


@pytest.fixture
def server(ada):
    """The address of a Sandbox that listens on three ports, and declares two."""
    ports = [{"containerPort": port} for port in (7001, 7002)]
    ada.apply(
        template("server", workspaces=[{"name": "dev", "command": ["python", "-c", ECHO], "ports": ports}])
    )
    ada.apply(sandbox("server", template="server"))
    ada.ready("server")
    support.eventually(lambda: probe(ada, "report(('127.0.0.1', 7003))", name="server") == "1")
    return ada.get("pod", ada.status("server")["podName"])["status"]["podIP"]


def test_another_sandbox_reaches_only_the_declared_ports(server, alice):
    alice.apply(sandbox())
    alice.ready("s")

    assert probe(alice, f"report(*(('{server}', port) for port in (7001, 7002, 7003)))") == "1 1 0"


def test_egress_binds_one_workspace_from_the_moment_that_disable_returns(server, start, ada, alice):
    egress = {"cidrs": [f"{server}/32"], "ports": [7001]}
    serving = {"command": ["python", "-c", ECHO], "ports": [{"containerPort": 7002}]}
    pod = start(restricted(lockdown={"egress": egress}, **serving), {"name": "neighbour"})
    ada.ready("s")
    targets = f"('{server}', 7001), ('{server}', 7002), ('127.0.0.1', 7003)"
    support.eventually(lambda: probe(ada, f"report({targets})") == "1 1 1")
    leave = f"""
opened = socket.create_connection(('{server}', 7002), 3)
report(opened)
subprocess.run(["sandgate", "restriction", "disable"], check=True)
report(opened, {targets})
"""

    assert probe(ada, leave) == "1\n0 1 0 1"

    assert probe(alice, f"report({targets})", "neighbour") == "1 1 1"
    address = ada.get("pod", pod)["status"]["podIP"]
    assert probe(ada, f"report(('{address}', 7002))", name="server") == "1"
    alice.sh("s", "kill 1", check=False)
    alice.until(f"pod/{pod}", lambda item: item["status"]["containerStatuses"][0]["restartCount"])
    support.eventually(lambda: probe(alice, f"report({targets})") == "1 0 1")
    alice.until("sandbox/s", lambda item: item["status"]["workspaces"][0]["restarts"] == 1)
