import datetime

import yaml
from cli.apiserver import state

from sandgate import stamps
from sandgate.models.template import TemplateSpec
from sandgate_cli.output import sandboxes

SCREEN = """\
Sandbox:          s in team, created 2h5m ago
State:            Ready
Template:         t
Forked from:      snapshot base
Pod:              sgs-s on node1, from the pool
Identity:         team=backend
Mode:             Collaborated
Owner:            alice
May enter:        alice, bob, group ops
Private secrets:  none
Admins only:      vault
Checkpoint:       5m ago, 3.0 MiB (1.0 KiB uploaded)
Last replacement: The pod was evicted.
Pauses:           in 55m (2020-01-01T03:00:00Z)
Deleted:          in 6d21h (2020-01-08T00:00:00Z)

Workspaces:
  dev     Running   last restart: From its checkpoint.
  vault   Running   restricted

Mounts:
  /w: Drive d, read-write, 2.0 KiB unpublished
    template  ro    /w/**
    sandbox   deny  everything
  /data: Drive e, read, only /reports; the grant is out of date, and changes with the next pod
  /tmp: no Drive; kept in checkpoints"""


def test_one_screen_has_everything(api):
    paths = [
        {"name": "w", "mountPath": "/w", "acls": [{"path": "/w/**", "access": "ro"}]},
        {"name": "data", "mountPath": "/data"},
        {"name": "tmp", "mountPath": "/tmp"},
    ]
    kept = stamps.TemplateCopy.of(TemplateSpec.model_validate({"volumeMounts": paths}))
    spec = {
        "template": "t",
        "owner": "alice",
        "source": {"snapshot": "base"},
        "access": {"mode": "Collaborated", "users": ["bob"], "groups": ["ops"]},
        "mounts": [{"drive": "d", "mountPoint": "/w", "acls": []}, {"drive": "e", "mountPoint": "/data"}],
    }
    status = state(
        "Ready",
        podName="sgs-s",
        nodeName="node1",
        warm=True,
        identity={"labels": {"team": "backend", "sandgate.dev/name": "s"}},
        checkpoint={"takenAt": "2020-01-01T02:00:00Z", "bytes": 3 << 20, "uploadedBytes": 1024},
        lastReplacement="The pod was evicted.",
        pausesAt="2020-01-01T03:00:00Z",
        deletesAt="2020-01-08T00:00:00Z",
        workspaces=[
            {"name": "dev", "phase": "Running", "lastRestart": "From its checkpoint."},
            {"name": "vault", "phase": "Running", "restricted": True},
        ],
        mounts=[
            {"mountPoint": "/w", "drive": "d", "mode": "read-write", "path": "/"},
            {"mountPoint": "/data", "drive": "e", "mode": "read", "path": "/reports", "outOfDate": True},
        ],
    )
    item = api.add("sandboxes", "s", spec, status, annotations={stamps.TEMPLATE: kept.encode()})
    now = datetime.datetime.fromisoformat("2020-01-01T02:05:00Z")

    assert sandboxes.screen(item, {"d": {"status": {"unpublishedBytes": 2048}}}, now=now) == SCREEN


def test_table_covers_one_namespace_or_all(sandgate, api):
    api.add("sandboxes", "near", status=state("Paused"), managedFields=[])
    api.add("sandboxes", "far", namespace="elsewhere")

    def columns(*arguments):
        return [" ".join(line.split()[:2]) for line in sandgate(*arguments).stdout.splitlines()]

    assert columns("status") == ["NAME STATE", "near Paused"]
    assert (
        columns("status", "-A") == columns("-A", "status") == ["NAMESPACE NAME", "team near", "elsewhere far"]
    )
    (listed,) = yaml.safe_load(sandgate("status", "-o", "yaml").stdout)["items"]
    assert "managedFields" not in listed["metadata"]


def test_no_control_character_reaches_the_terminal(sandgate, api):
    odd = "a\x1b]0;title\x07\r\x9b\x7f\u202e\nforged"
    spec = {"owner": odd, "mounts": [{"mountPoint": f"/{odd}", "acls": [{"path": odd, "access": "ro"}]}]}
    workspaces = [{"name": "dev", "phase": "Failed", "lastRestart": odd}]
    api.add("sandboxes", "s", spec, state("SetupFailed", odd, lastReplacement=odd, workspaces=workspaces))

    for line in ("status", "status s", "access show s", "status s -o json", "status s -o yaml"):
        shown = sandgate(*line.split()).stdout_bytes.decode()
        assert "title" in shown
        assert shown.replace("\n", "").isprintable()
        assert "\nforged" not in shown
