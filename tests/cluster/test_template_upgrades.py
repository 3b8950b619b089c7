"""Moving a Sandbox to its template as that is now."""

import json

from cluster.support import condition, drive, mount, sandbox, script, secret, template

SETUP = "/etc/sandbox.d/setup"


def version(setup, **workspace):
    return template(workspaces=[{"name": "dev", "system": {"files": [script(SETUP, setup)]}} | workspace])


def run(user, name, text):
    return user.sandgate("run", name, "--shell", text).stdout.split()


def test_it_moves_to_another_image_with_its_home_and_drives_and_can_be_restored(ada, alice, bob):
    ada.apply(version("echo one >>/workspace/setups"))
    alice.apply(drive(), sandbox("s", mount(), labels={"team": "a"}))
    alice.ready("s")
    run(alice, "s", "mkdir -p ~/.config; echo home >~/.config/f; echo tmp >/tmp/f; echo drive >/workspace/f")
    before = alice.get("sandbox/s")
    assert condition(before, "TemplateCurrent")["status"] == "True"

    ada.apply(
        version(
            "echo two >>/workspace/setups",
            image="sandgate:0.1.0",
            runAsUser=1000,
            env=[{"name": "HOME", "value": "/home/new"}],
        )
    )
    alice.sandgate("fork", "s", "fork")

    for name in ("s", "fork"):
        assert "and the template has sandgate:0.1.0" in alice.reason(
            name, "TemplateChanged", of="TemplateCurrent"
        )
    assert alice.sandgate("status").stdout.count("t (behind)") == 2
    assert "outside its home directory" in alice.sandgate("upgrade", "s", "--dry-run").stdout
    assert "only alice may upgrade it" in bob.sandgate("upgrade", "s", check=False).stderr

    back = alice.sandgate("upgrade", "s").stdout.partition("To go back: sandgate ")[2].split()

    look = (
        "cat ~/.config/f /workspace/f /workspace/setups; touch ~/.config/f; cat /tmp/f; "
        "ls -d /opt/sandgate; :"
    )
    assert run(alice, "s", look) == ["home", "drive", "one", "two", "/opt/sandgate"]
    after = alice.get("sandbox/s")
    assert after["status"]["identity"] == before["status"]["identity"]
    assert (after["status"]["upgrade"]["state"], condition(after, "TemplateCurrent")["status"]) == (
        "Done",
        "True",
    )
    alice.pause()
    alice.resume()
    assert run(alice, "s", look) == ["home", "drive", "one", "two", "/opt/sandgate"]

    alice.sandgate(*back)
    assert run(alice, "s", look) == ["home", "drive", "one", "two", "tmp"]
    alice.reason("s", "TemplateChanged", of="TemplateCurrent")


def test_if_setup_fails_there_it_goes_back_with_all_its_files(ada, alice):
    alice.apply(sandbox())
    run(alice, "s", "echo home >~/f; echo tmp >/tmp/f; echo unbound >/workspace/f")
    ada.apply(version("rm /workspace/f; exit 3", image="sandgate:0.1.0", runAsUser=1000))

    done = alice.sandgate("upgrade", "s", check=False)

    assert (done.returncode, "is back as it was" in done.stderr, "3" in done.stderr) == (1, True, True)
    assert run(alice, "s", "cat ~/f /tmp/f /workspace/f; git --version")[:4] == [
        "home",
        "tmp",
        "unbound",
        "git",
    ]
    assert "RolledBack" in alice.sandgate("status", "s").stdout

    ada.apply(version("echo set up >/tmp/f"))
    alice.pause()
    assert "when it is resumed" in ada.sandgate("upgrade", "s").stdout
    alice.resume()
    assert run(alice, "s", "cat ~/f /tmp/f /workspace/f") == ["home", "set", "up", "unbound"]


def test_an_upgrade_neither_changes_a_restriction_nor_runs_its_setup_again(kube, ada, alice):
    kube.apply(secret("key", "admin-only", value="hidden"))
    setup = "echo ran >>/workspace/setups; sandgate restriction disable"
    restricted = version(setup, restriction={"lifetime": "STARTUP"})
    restricted["spec"]["volumeMounts"] = [{"name": "w", "mountPath": "/workspace", "workspaces": ["dev"]}]
    ada.apply(restricted)
    alice.apply(sandbox(access={"mode": "Private"}))
    alice.ready("s")

    assert "only alice may upgrade it" in ada.sandgate("upgrade", "s", check=False).stderr
    ada.apply(version(setup))
    assert "restriction of workspace dev would change" in alice.sandgate("upgrade", "s", check=False).stderr
    restricted["spec"]["workspaces"][0]["env"] = [{"name": "NEW", "value": "new"}]
    ada.apply(restricted)

    warned = alice(
        "patch", "sandbox/s", "--type=merge", "-p", json.dumps({"spec": {"upgrade": {"token": "1"}}})
    )

    assert "this drops running processes" in warned.stderr
    alice.until("sandbox/s", lambda item: item["status"].get("upgrade", {}).get("state") == "Done")
    look = "echo $NEW; cat /workspace/setups /run/sandbox/fs/secrets/shared/key; :"
    assert run(alice, "s", look) == ["new", "ran"]
