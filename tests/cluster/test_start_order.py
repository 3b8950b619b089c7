import json

import pytest
from cluster import support
from cluster.support import drive, mount, sandbox, script, template

SETUP, TEARDOWN = "/etc/sandbox.d/setup", "/etc/sandbox.d/teardown"


def workspace(*files, **fields):
    return template(workspaces=[{"name": "dev", "system": {"files": list(files)}} | fields])


def test_drives_then_files_then_setup_then_command(ada):
    ada.apply(
        workspace(
            {"path": "/etc/app/conf", "content": "from a file\n", "mode": "0640"},
            {"path": "/workspace/.config/app", "content": "in the Drive\n"},
            script(SETUP, "cat /etc/app/conf >/workspace/log; until [ -e /tmp/go ]; do sleep .1; done"),
            command=["sh", "-c", "echo command >>/workspace/log; sleep inf"],
        ),
        drive(),
        sandbox("s", mount()),
    )
    support.eventually(lambda: "setup script" in ada.reason("s", "Starting"))
    assert ada.sh("s", "cat /workspace/log; touch /tmp/go") == "from a file"

    ada.ready("s")
    support.eventually(lambda: ada.sh("s", "cat /workspace/log") == "from a file\ncommand")
    assert ada.sh("s", "stat -c '%a %u' /etc/app/conf /workspace/.config/app") == "640 1000\n644 1000"


def test_failed_setup_keeps_the_command_from_starting(ada):
    ada.apply(workspace(script(SETUP, "echo no luck; exit 7"), command=["touch", "/tmp/ran"]), sandbox())

    assert "exited with status 7" in ada.reason("s", "SetupFailed")
    assert "no luck" in ada("logs", ada.status()["podName"]).stdout
    assert ada.sh("s", "ls /tmp") == ""


def test_system_file_that_cannot_be_written_is_explained(ada):
    ada.apply(workspace({"path": "/etc/passwd/x"}), sandbox())

    assert "/etc/passwd/x cannot be written: Not a directory" in ada.reason("s", "SetupFailed")


def test_system_file_does_not_follow_a_symlink_in_a_drive(ada):
    ada.apply(template("plain"), workspace({"path": "/workspace/link/planted"}), drive())
    ada.apply(sandbox("first", mount(), template="plain"))
    ada.ready("first")
    ada.sh("first", "ln -s /etc /workspace/link")
    ada("delete", "sandbox/first")

    ada.apply(sandbox("s", mount()))

    assert "/workspace/link/planted cannot be written" in ada.reason("s", "SetupFailed")
    assert ada.denied("s", "ls /etc/planted", "No such file")


def test_command_is_restarted_and_orphans_are_reaped(ada):
    command = [
        "sh",
        "-c",
        "(sleep .1 &); grep SigIgn /proc/$$/status >>/tmp/starts; readlink /proc/$$/exe >/tmp/exe",
    ]
    ada.apply(workspace(script(SETUP, "echo >>/tmp/setups"), command=command), sandbox())
    ada.ready("s")

    support.eventually(lambda: int(ada.sh("s", "cat /tmp/starts | wc -l", check=False)[:1]) >= 3)
    # The signals above 31 are the C library's own, and come from whatever started the node.
    assert int(ada.sh("s", "sort -u /tmp/starts").removeprefix("SigIgn:"), 16) % 2**31 == 0
    assert ada.sh("s", "cat /tmp/exe; wc -l </tmp/setups").split() == ["/usr/bin/dash", "1"]
    support.eventually(lambda: "Z" not in ada.sh("s", "ps -e -o stat="))


def test_users_text_stays_text(ada):
    odd = 'it\'s $(HOME) `id` "$PATH" \\n\nsecond line é'
    dump = "import json, os, sys; json.dump([sys.argv[1:], *map(os.getenv, 'AB')], open('/tmp/out', 'w'))"
    own = [{"name": "A", "value": "template"}]
    ada.apply(
        workspace(command=["python", "-c", dump, odd, "", "*"], env=own),
        sandbox(env=[{"name": "A", "value": odd}, {"name": "B", "value": "b"}]),
    )
    ada.ready("s")

    def seen():
        return ada.sh("s", "cat /tmp/out", check=False)

    support.eventually(lambda: seen() == json.dumps([[odd, "", "*"], odd, "b"]), what=seen)
    assert ada.sh("s", 'printf %s "$A"') == odd
    ada.apply(sandbox())
    support.eventually(lambda: seen() == json.dumps([[odd, "", "*"], "template", None]), what=seen)


def test_image_without_a_shell_works_with_a_read_only_root(ada):
    command = ["/bare/busybox", "cp", "/etc/greeting", "/workspace/copied"]
    fields = {"image": "sandgate-bare:test", "runAsUser": 4321, "readOnlyRoot": True, "command": command}
    ada.apply(
        workspace({"path": "/etc/greeting", "content": "hello"}, **fields), drive(), sandbox("s", mount())
    )
    ada.ready("s")

    def busybox(*arguments):
        done = ada("exec", ada.status()["podName"], "--", "/bare/busybox", *arguments, check=False)
        return done.stdout + done.stderr

    support.eventually(lambda: busybox("cat", "/workspace/copied") == "hello")
    assert busybox("stat", "-c", "%u", "/workspace", "/etc/greeting").split() == ["4321", "4321"]
    assert "Read-only file system" in busybox("touch", "/etc/greeting")


def test_mount_belongs_to_the_images_user_when_none_is_named(organisation):
    kube = organisation(security="baseline")
    kube.apply(workspace(image="sandgate-workspace:0.1.0"), drive(), sandbox("s", mount()))
    kube.ready("s")

    assert (
        kube.sh("s", "stat -c %U /workspace; git init -q -b main /workspace; git -C /workspace status -s")
        == "dev"
    )


def test_teardown_runs_on_deletion_only_while_drives_are_mounted(kube, ada):
    ada.apply(workspace(script(TEARDOWN, "echo farewell >>/workspace/log")), drive(), sandbox("s", mount()))
    ada.ready("s")
    pod = ada.status()["podName"]
    kube("delete", "pod", pod)
    ada.replaced("s", pod)
    assert ada.sh("s", "ls /workspace") == ""

    for cascade in ("background", "foreground"):
        ada("delete", "sandbox/s", f"--cascade={cascade}")
        ada.apply(sandbox("s", mount()))
        ada.ready("s")

    assert ada.sh("s", "cat /workspace/log") == "farewell\nfarewell"


# Stops the launcher's relay for a second, as a busy node may.
LATE_RELAY = """
relay=$(grep -las "^tee.*/output" /proc/[0-9]*/cmdline | cut -d/ -f3)
kill -STOP $relay || exit
(sleep 1; kill -CONT $relay) &
"""


@pytest.mark.parametrize("first", ["sleep .5;", LATE_RELAY], ids=["slow command", "late relay"])
def test_command_has_its_last_word_and_the_launcher_exits_by_itself(ada, first):
    command = ["sh", "-c", f"trap '{first} echo bye; exit' TERM; touch /tmp/up; while :; do sleep .1; done"]
    ada.apply(workspace(command=command), sandbox())
    ada.ready("s")
    pod = ada.status()["podName"]

    ada.sh("s", "until [ -e /tmp/up ]; do sleep .1; done; kill 1", check=False)

    item = ada.until(f"pod/{pod}", lambda item: item["status"]["containerStatuses"][0]["restartCount"])
    assert item["status"]["containerStatuses"][0]["lastState"]["terminated"]["exitCode"] == 0
    assert "bye" in ada("logs", pod, "--previous").stdout


def test_restarted_container_is_set_up_again_with_its_drive(ada):
    ada.apply(workspace(script(SETUP, "echo setup >>/workspace/log")), drive(), sandbox("s", mount()))
    ada.ready("s")

    support.crash_container(ada.get("pod", ada.status()["podName"]))

    support.eventually(lambda: ada.sh("s", "cat /workspace/log", check=False) == "setup\nsetup")
    ada.ready("s")
