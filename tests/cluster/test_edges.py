"""Manifests at the edges of their fields' ranges, through the real API server and the real reconciles."""

import json
import os
import re

import edges
import pytest
from cluster import support
from cluster.support import condition, drive, eventually, sandbox, template

from sandgate.validation import offline

SEED = int(os.environ.get("SANDGATE_SOAK_SEED") or 16)


def passes_check(manifest):
    (found,) = offline.check([manifest], namespace="team", most_permissions=3)
    return all(each.warning for each in found)


@pytest.mark.long
def test_each_is_refused_by_name_or_reconciled_to_a_condition(kube, alice):
    # Some of these ask for a thousand pods.
    kube("create", "quota", "few", "--hard=pods=6")
    alice.apply(drive())
    stored, refused = [], 0

    for number, (manifest, path) in enumerate(edges.combined(SEED, 70, accepts=passes_check)):
        kind = manifest["kind"]
        if kind != "SandboxPolicy":
            manifest["metadata"]["name"] = name = f"edge-{number}"
        code, answer = kube.create(manifest)
        if code != 201:
            refused += 1
            assert code < 500, (path, answer)
            assert re.search(r"\bspec(\.\w+|:)", answer["message"]), (path, answer)
        elif kind == "SandboxPolicy":
            kube("delete", "sandboxpolicies", "--all")
        else:
            stored.append(f"{kind}/{name}".lower())
            if kind == "SandboxTemplate":
                assert kube.create(sandbox(name, template=name))[0] == 201
                stored.append(f"sandbox/{name}")

    def settled(item):
        return condition(item, "Ready").get("reason") not in (None, "ReconcileFailed")

    for each in stored:
        eventually(lambda each=each: is_gone_or(kube, each, settled), what=each)
    logs = support.system("logs", "-l", "app.kubernetes.io/component=operator", "--tail=-1").stdout
    assert not re.findall(f"{kube.namespace}/.* could not be reconciled", logs)
    assert min(len(stored), refused) > 10


def is_gone_or(kube, what, holds):
    """One of the edges is an expiry of a second."""
    item = kube.find(what)
    return item is None or holds(item)


def test_an_expiry_past_the_year_9999_is_no_obstacle(alice):
    alice.apply(sandbox(expiry={"deleteAfter": "3000000d"}, paused=True))

    alice.reason("s", "Paused")
    assert alice.status()["deletesAt"].startswith("9999-")


def test_what_linux_could_not_start_and_endless_lists_are_refused(alice, ada):
    def refusal(user, manifest):
        code, answer = user.create(manifest)
        assert code == 400
        return answer["message"]

    long, many = [{"name": "A", "value": "x" * 140_000}], [{"name": f"V{n}"} for n in range(20_000)]

    assert "spec.env[0].value: takes 140,002 bytes" in refusal(alice, sandbox(env=long))
    assert "spec.env: has 20,000 entries and the limit is 1,024" in refusal(alice, sandbox(env=many))
    assert "spec.workspaces[0].env[0].value" in refusal(
        ada, template("x", workspaces=[{"name": "a", "env": long}])
    )


def test_a_reconcile_that_keeps_failing_says_so(ada, alice):
    def fill(room):
        present = alice.get("sandbox/s")["metadata"]["annotations"]
        left = (256 << 10) - sum(len(key + value) for key, value in present.items())
        change = {"metadata": {"annotations": {"filler": "x" * (left - room)}}}
        alice.call("PATCH", "sandbox/s", change, expected=[200])

    alice.apply(sandbox(template="late", paused=True), verb=("create",))
    # The operator will find no room for its copy of the template.
    fill(room=20)
    ada.apply(template("late"))

    assert "annotations" in alice.reason("s", "ReconcileFailed")
    alice("annotate", "sandbox/s", "filler-")
    alice.reason("s", "Paused")
    fill(room=1000)
    alice.merge("sandbox/s", {"paused": False})
    assert "no room" in alice.reason("s", "InvalidClaim")


def test_a_field_that_would_do_nothing_is_met_with_a_warning(kube, alice, ada):
    def warning(user, manifest):
        return user.apply(manifest, verb=("create", "--dry-run=server")).stderr

    setup = {"path": "/etc/sandbox.d/setup", "content": "#!/bin/sh\n"}
    missing = sandbox(access={"mode": "Collaborated", "secrets": ["absent"]})
    kube.apply(support.secret("typo", "Shared", value="x"))

    assert "would never run" in warning(
        ada, template("x", workspaces=[{"name": "a", "system": {"files": [setup]}}])
    )
    assert "spec.access.secrets[0]: you have no private secret" in warning(alice, missing)
    assert "deleteAfter comes first" in warning(
        alice, sandbox(expiry={"pauseAfter": "2h", "deleteAfter": "1h"})
    )
    assert "never mounted" in warning(alice, drive(accessMode="RWX"))
    eventually(lambda: "SecretIgnored" in json.dumps(kube.get("events")))
    alice.apply(sandbox(paused=True))
    refused = alice.sandgate("access", "invite", "s", "bob", "--secret", "absent", check=False)
    assert (refused.returncode, "sandgate secret set" in refused.stderr) == (1, True)
    assert alice.get("sandbox/s")["spec"]["access"] == {"mode": "Shared"}
