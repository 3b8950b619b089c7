import pytest

from sandgate import assignment
from sandgate_operator.pods import pod_status

LONG = "x" * 140_000


def why_stuck(restarts, state, *, env=LONG, wanted=LONG, has_run=True, **progress):
    status = {"name": "dev", "restartCount": restarts, "state": {state: {}}}
    status["lastState"] = {"terminated": {"reason": "StartError", "exitCode": 128}}
    pod = {
        "spec": {"containers": [{"name": "dev", "env": [{"name": "A", "value": env}]}]},
        "status": {"containerStatuses": [status]},
    }
    report = assignment.Report(
        **dict.fromkeys(("namespace", "pod_uid", "sandbox", "sandbox_uid", "digest"), ""),
        revision=1,
        has_run=has_run,
        workspaces={"dev": assignment.WorkspaceReport(**progress)},
    )
    return pod_status.why_stuck(pod, report, {"dev": {"A": wanted}})


@pytest.mark.parametrize(
    ("restarts", "state", "starts", "stuck"),
    [(1, "waiting", 1, False), (2, "running", 1, False), (2, "waiting", 1, True), (5, "waiting", 6, False)],
)
def test_a_pod_is_replaced_only_when_restarts_do_not_reach_the_launcher(restarts, state, starts, stuck):
    assert bool(why_stuck(restarts, state, starts=starts, stopped=True)) == stuck


def test_correcting_a_variable_that_kept_a_pod_from_starting_replaces_it():
    assert why_stuck(3, "waiting", has_run=False) is None
    assert "`env` has changed" in why_stuck(3, "waiting", has_run=False, wanted="short")


def test_a_meshs_proxy_is_noticed_and_a_workspace_of_that_name_is_not():
    workspace = {"name": "istio-proxy", "volumeMounts": [{"mountPath": "/var/lib/sandgate"}]}
    injected = {"containers": [workspace], "initContainers": [{"name": "logs"}, {"name": "linkerd-proxy"}]}

    assert pod_status.mesh_proxy({"spec": {"containers": [workspace, {"name": "logs"}]}}) is None
    assert pod_status.mesh_proxy({"spec": injected}) == "linkerd-proxy"
