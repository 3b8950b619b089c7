"""`acl`, `explain` and `doctor` on the cluster. Their failures are in tests/cli."""

import json
import random

from cluster.support import drive, mount, sandbox, template
from rules import generated

ROOTS = "/workspace", "/data", "/scratch"
ROUNDS = 3


def acls(dice, root):
    return [each.to_json() for each in generated.rules(dice, root)]


def declaring(template_rules):
    declared = [
        {"name": root[1:], "mountPath": root, "readOnly": root != "/workspace"}
        | ({"acls": template_rules[root]} if root in template_rules else {})
        for root in ROOTS
    ]
    return template(workspaces=[{"name": "dev", "readOnlyRoot": True}], volumeMounts=declared)


def test_explain_agrees_with_the_sandbox_after_each_acl_set(alice, ada):
    dice = random.Random(6)
    tree = [each for root in ROOTS for each in generated.tree(dice, root)]
    ada.apply(declaring({}))
    scoped = drive("e", permissions=[{"labels": {"team": "a"}, "path": "/part"}])
    alice.apply(drive(), scoped, sandbox("s", mount(), mount("e", "/data"), labels={"team": "a"}))
    alice.apply(sandbox("filler", mount("e"), labels={"team": "a"}))
    alice.ready("s", "filler")
    makers = {"directory": "mkdir", "file": "touch", "missing": ":"}
    steps = {path: f"{makers[kind]} '{path}'" for path, kind in tree}
    read = [step.replace("/data", "/workspace") for path, step in steps.items() if path.startswith("/data")]
    alice.sh("filler", "\n".join([*read, "touch /workspace/done"]))
    written = [step for path, step in steps.items() if not path.startswith("/data")]
    alice.sh("s", "\n".join([*written, "for _ in $(seq 300); do [ -e /data/done ] && break; sleep .1; done"]))
    tree += [(f"{outside}/new", "missing") for outside in ("/tmp", "/var/lib/sandgate")]
    pod, verdicts = alice.status()["podName"], set()

    for _ in range(ROUNDS):
        ada.apply(declaring({root: acls(dice, root) for root in dice.sample(ROOTS, 2)}))
        ada.reason("sandboxtemplate/t", "Applied", of="RulesApplied")
        own = [rule for root in ROOTS for rule in acls(dice, root)]
        alice.sandgate("acl", "set", "s", "-f", "-", stdin=json.dumps(own))

        probed = alice("exec", "-i", pod, "--", "python", "-c", generated.PROBE, stdin=json.dumps(tree))
        said = json.loads(alice.sandgate("explain", "s", *dict(tree), "-o", "json").stdout)["items"]
        by_path = {path: answer["verdict"] for (path, _), answer in zip(tree, said, strict=True)}

        for (path, kind), attempts, answer in zip(tree, json.loads(probed.stdout), said, strict=True):
            reader = answer["mountPoint"] in ("/data", None)
            assert attempts in generated.promised(by_path, path, kind, reader=reader), (path, answer)
            assert answer["rules"] == "Applied"
            verdicts.add(answer["verdict"])
    assert verdicts >= {"rw", "ro", "pass", "deny"}

    alice.sandgate("acl", "set", "s", "--clear")
    assert alice.get("sandbox/s")["spec"]["mounts"] == [mount(), mount("e", "/data")]


def test_acl_set_passes_warnings_on_and_does_not_wait_for_a_paused_sandbox(alice):
    alice.apply(sandbox(paused=True))

    done = alice.sandgate("acl", "set", "s", "--deny", "/data/a", "--rw", "/data/a/b", "--timeout", "20")

    assert "can never take effect" in done.stderr
    shown = json.loads(alice.sandgate("acl", "show", "s", "/data", "-o", "json").stdout)
    assert (shown["rules"], len(shown["mounts"][0]["sandbox"])) == ("NoPod", 2)


def test_doctor_finds_the_installation_sound_and_skips_what_a_member_may_not_see(kube, bob):
    def checks(user, *statuses):
        found = json.loads(user.sandgate("doctor", "-o", "json").stdout)["checks"]
        return {each["check"] for each in found if each["status"] in statuses}

    assert checks(kube, "warn", "skipped") <= {"kernel", "store"}
    assert "abilities" in checks(kube, "ok")
    assert checks(bob, "ok", "warn") == {"kubernetes", "crds", "admission", "data-api"}
    assert kube.get("drives")["items"] == []
