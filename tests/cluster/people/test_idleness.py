"""Pausing what nobody uses, and waking it."""

import socket
import subprocess
import time

import pytest
from cluster import support
from cluster.people.conftest import serving
from cluster.people.pages import Page
from cluster.support import manifest

import sandgate

IDLE = "6s"


def is_paused(team, name):
    return bool(team.get(f"sandbox/{name}")["spec"].get("paused"))


def test_what_is_in_use_stays_and_pauses_once_it_is_not(team, connect, ssh, background):
    client = connect()
    names = "command", "terminal", "exec", "forward", "writer"
    boxes = {name: client.sandboxes.create(name, template="t") for name in (*names, "idle")}
    command = boxes["command"].start("sleep 600")
    terminal = background(ssh.line("ssh", "-tt", ssh.host("terminal"), "echo in; sleep 600"))
    pod = team.status("exec")["podName"]
    exec_ = background([*team.command, "exec", "-i", pod, "--", "sh", "-c", "echo in; cat"])
    assert b"in" in terminal.stdout.readline()
    assert b"in" in exec_.stdout.readline()
    boxes["writer"].run("(while [ ! -e /tmp/stop ]; do date >f; sleep .5; done) >/dev/null 2>&1 &")
    for name in ("forward", "idle"):
        boxes[name].run(
            "python -m http.server 8000 >/dev/null 2>&1 & until curl -s localhost:8000; do sleep .1; done"
        )
    forward = background([*team.command, "port-forward", team.status("forward")["podName"], ":8000"])
    port = int(forward.stdout.readline().split()[2].rpartition(b":")[2])

    with socket.create_connection(("127.0.0.1", port)):
        for box in boxes.values():
            box.set_expiry(pause_when_idle=IDLE)
        assert "wakes when it is next used" in team.reason("idle", "Paused")
        time.sleep(14)
        assert [name for name in names if is_paused(team, name)] == []

    command.kill()
    terminal.terminate()
    exec_.stdin.close()
    boxes["writer"].run("touch /tmp/stop")
    for name in names:
        team.reason(name, "Paused")
        boxes[name].delete()


def test_the_next_use_by_someone_who_may_enter_wakes_it_with_its_files(team, connect, ssh, ssh_as):
    box = connect().sandboxes.create("nap", template="t", access="Private", pause_when_idle=IDLE)
    box.run("echo home >~/f; echo unbound >f")

    team.reason("nap", "Paused")
    with pytest.raises(sandgate.Error, match="Private"):
        connect("bob").sandboxes.get("nap").run("true")
    assert ssh_as("bob")("ssh", ssh.host("nap"), "true", check=False).returncode
    assert is_paused(team, "nap")
    assert box.run("cat ~/f f").stdout == "home\nunbound\n"

    team.reason("nap", "Paused")
    assert ssh("ssh", ssh.host("nap"), "cat ~/f").stdout == b"home\n"

    team.reason("nap", "Paused")
    box.pause()
    with pytest.raises(sandgate.NotReady, match="resume"):
        box.run("true")
    events = [each for each in team.audit("nap", operation="pause,resume") if each["verdict"] == "allowed"]
    assert [each["user"] for each in events] == ["system:sandgate:expiry", "alice"] * 2 + [
        "system:sandgate:expiry"
    ]
    box.delete()


def test_waking_keeps_to_the_policy_and_so_does_the_console(kube, ada, alice, browser):

    ada.apply(manifest("SandboxPolicy", "default", {"limits": {"runningPerOwner": 1}, "management": "Owner"}))
    alice.apply(support.sandbox("nap", expiry={"pauseWhenIdle": "2s"}))
    alice.reason("nap", "Paused")
    alice.apply(support.sandbox())
    full = "limits.runningPerOwner is 1, and alice has 1 running"

    assert full in alice.sandgate("run", "nap", "true", check=False).stderr
    with serving(alice, "console") as url:
        page = Page(browser, url)
        page.press("Resume nap")
        page.refuses(full)
        page.find("link", "Usage").click()
        page.shows("paused", page.row("nap"))
        page.shows("iB", page.row("s"))
        page.find("link", "Settings").click()
        page.shows("its owner, or an admin")
        page.raw.close()
    alice.pause()
    assert kube.as_("bob").sandgate("run", "nap", "echo", "awake").stdout == "awake\n"


@pytest.mark.long
def test_activity_is_written_once_a_minute_at_most_and_never_for_an_idle_sandbox(team, connect):
    client = connect()
    busy, idle = (
        client.sandboxes.create(name, template="t", pause_when_idle="1h") for name in ("busy", "still")
    )
    team.until("sandbox/still", lambda item: "lastActivity" in item["status"])
    watch = [
        *team.command,
        "get",
        "sandboxes",
        "--watch-only",
        "--no-headers",
        "-o",
        "custom-columns=:metadata.name",
    ]
    time.sleep(2)
    with subprocess.Popen(watch, stdout=subprocess.PIPE, text=True) as watching:
        before, end = team.status("busy")["lastActivity"], time.monotonic() + 70
        while time.monotonic() < end:
            busy.run("true")
            time.sleep(0.5)
        watching.terminate()
        written = watching.stdout.read().split()

    assert (written.count("busy"), written.count("still")) == (1, 0)
    assert team.status("busy")["lastActivity"] > before
    busy.delete()
    idle.delete()
