"""Admission requests, through our route and the real kopf to our handlers."""

import asyncio
import base64
import json
import logging

import jsonpatch
import pytest

from sandgate import names, stamping, stamps
from sandgate_operator.admission import kopf_bridge, user_rights

SPECS = {
    "sandboxes": ("Sandbox", {"template": "t"}),
    "sandboxtemplates": ("SandboxTemplate", {"workspaces": [{"name": "main"}]}),
    "sandboxsnapshots": ("SandboxSnapshot", {"sandbox": "s"}),
    "sandboxpolicies": ("SandboxPolicy", {}),
    "drives": ("Drive", {}),
    "drivesnapshots": ("DriveSnapshot", {"drive": "d"}),
}
GUARDED = {"owner": "alice", "permissions": [{"labels": {"team": "a"}}]}


def manifest(plural, spec=None, **meta):
    kind, least = SPECS[plural]
    meta = {"namespace": "team", "name": "default"} | meta
    return {"apiVersion": names.API_VERSION, "kind": kind, "metadata": meta, "spec": least | (spec or {})}


def request_for(plural, new=None, old=None, *, user="alice", **changes):
    group, _, version = names.API_VERSION.partition("/")
    return {
        "uid": "u",
        "resource": {"group": group, "version": version, "resource": plural},
        "namespace": "team",
        "name": "default",
        "operation": "UPDATE" if new and old else "CREATE" if new else "DELETE",
        "userInfo": {"username": user},
        "object": new,
        "oldObject": old,
    } | changes


async def ask(replica, webhook, request):
    path = "/entryreviews" if webhook == "entry" else f"/admission/{webhook}"
    answer = await (await replica.client.post(path, json={"request": request})).json()
    assert (answer["apiVersion"], answer["kind"]) == ("admission.k8s.io/v1", "AdmissionReview")
    assert answer["response"]["uid"] == request["uid"]
    return answer["response"]


async def stamped(replica, request):
    response = await ask(replica, "stamp", request)
    assert response["allowed"], response
    if "patch" not in response:
        return request["object"]
    assert response["patchType"] == "JSONPatch"
    return jsonpatch.apply_patch(request["object"], json.loads(base64.b64decode(response["patch"])))


def denial(response):
    assert response["allowed"] is False
    assert "patch" not in response
    return response["status"]["code"], response["status"]["message"]


@pytest.mark.parametrize("webhook", ["stamp", "validate", "entry", "unknown"])
def test_request_that_is_not_understood_is_denied(run_replica, webhook):
    response = run_replica(lambda replica: ask(replica, webhook, {"uid": "u"}))

    assert (response["uid"], response["allowed"]) == ("u", False)


def test_body_that_is_no_review_is_a_bad_request(run_replica):
    async def scenario(replica):
        for body in (b"", b"[]", b'{"request": {}}'):
            assert (await replica.client.post("/admission/validate", data=body)).status == 400

    run_replica(scenario)


@pytest.mark.parametrize("webhook", ["stamp", "validate"])
@pytest.mark.parametrize("plural", SPECS)
def test_request_that_no_handler_takes_is_denied(run_replica, plural, webhook):
    item = manifest(plural)
    good = request_for(plural, item)
    others = [
        good | {"resource": good["resource"] | {"resource": "widgets"}},
        good | {"resource": good["resource"] | {"version": "v9"}},
        good | {"resource": {"group": "", "version": "v1", "resource": "pods"}},
        good | {"operation": "CONNECT"},
        good | {"object": None},
        request_for(plural, item, item, subResource="status"),
    ]
    if webhook == "stamp" or plural == "drivemerges":
        others.append(request_for(plural, old=item))

    async def scenario(replica):
        assert (await ask(replica, webhook, good))["allowed"]
        for name, request in [("unknown", good), *((webhook, each) for each in others)]:
            code, message = denial(await ask(replica, name, request))
            assert (code, message.partition(":")[0]) == (500, "Sandgate could not decide"), request

    run_replica(scenario)


def test_everything_is_denied_until_kopf_has_started(run_replica):
    drive = request_for("drives", manifest("drives"))
    entry = request_for("pods", {"kind": "PodExecOptions"}, operation="CONNECT", subResource="exec")

    async def scenario(replica):
        replica.api_server.put("pods", {"metadata": {"namespace": "team", "name": "default"}, "spec": {}})
        requests = {"stamp": drive, "validate": drive, "entry": entry}
        for webhook, request in requests.items():
            assert "still starting" in denial(await ask(replica, webhook, request))[1]
        await replica.start_kopf()
        for webhook, request in requests.items():
            assert (await ask(replica, webhook, request))["allowed"]

    run_replica(scenario, started=False)


def test_handler_that_fails_denies(run_replica, monkeypatch, caplog):
    async def fail(_):
        raise OSError("broken")

    monkeypatch.setattr(user_rights, "ownership_problems", fail)

    response = run_replica(
        lambda replica: ask(replica, "validate", request_for("drives", manifest("drives")))
    )

    assert denial(response) == (500, "Sandgate could not decide: OSError('broken')")
    assert "Cannot decide" in caplog.text


def test_request_is_not_taken_for_handled_because_another_one_is(run_replica):
    good = request_for("sandboxes", manifest("sandboxes"))

    async def scenario(replica):
        requests = [good, good | {"subResource": "scale"}] * 10
        return await asyncio.gather(*(ask(replica, "stamp", each) for each in requests))

    assert [each["allowed"] for each in run_replica(scenario)] == [True, False] * 10


@pytest.mark.parametrize("plural", SPECS)
def test_misspelt_field_is_refused_by_both_webhooks_and_not_logged(run_replica, plural, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("kopf.objects"), "filters", [kopf_bridge.is_worth_logging])
    request = request_for(plural, manifest(plural, {"misspelt": 1}))

    async def scenario(replica):
        return [denial(await ask(replica, webhook, request)) for webhook in ("stamp", "validate")]

    for code, message in run_replica(scenario):
        assert (code, message.partition(":")[0]) == (400, "spec.misspelt")
    assert "misspelt" not in caplog.text


@pytest.mark.parametrize("plural", ["sandboxes", "sandboxsnapshots", "drives", "drivesnapshots"])
def test_patch_of_a_new_object_gives_exactly_what_stamping_made(run_replica, plural):
    # Keys with slashes, tildes and digits; a list; a null; an empty mapping; what kopf is not shown.
    annotations = {"a.b/c~d": "x", "0": "x", stamps.PLACEMENT: "x", names.WITHHELD_ANNOTATION: "alice"}
    fields = [{"manager": "kubectl", "fieldsV1": {"f:spec": {}}}]
    item = manifest(
        plural,
        annotations=annotations,
        finalizers=["a/b"],
        creationTimestamp=None,
        labels={},
        managedFields=fields,
        uid="x",
    )

    async def scenario(replica):
        result = await stamped(replica, request_for(plural, item))
        assert (await ask(replica, "validate", request_for(plural, result)))["allowed"]
        return result

    result = run_replica(scenario)

    origin = stamps.read(result["metadata"]["annotations"], stamps.ORIGIN, stamps.Origin)
    assert origin.creator == "alice"
    assert result == stamping.created(item, origin, default_mode="Shared")
    assert result["metadata"]["annotations"].keys() == {"a.b/c~d", "0", stamps.ORIGIN}


def test_patch_adds_an_empty_spec_and_puts_back_what_a_replace_left_out(run_replica):
    bare = manifest("drives")
    del bare["spec"]

    async def scenario(replica):
        old = await stamped(replica, request_for("drives", bare))
        assert old["spec"] == {"owner": "alice"}
        assert await stamped(replica, request_for("drives", bare, old)) == old
        assert (await stamped(replica, request_for("drives", bare, manifest("drives"))))["spec"] == {}
        assert "patch" not in await ask(replica, "stamp", request_for("drives", old, old))

    run_replica(scenario)


@pytest.mark.parametrize("plural", ["sandboxtemplates", "sandboxpolicies"])
def test_kind_with_no_owner_is_not_stamped(run_replica, plural):
    response = run_replica(lambda replica: ask(replica, "stamp", request_for(plural, manifest(plural))))

    assert response == {"uid": "u", "allowed": True}


def test_new_sandbox_gets_the_policys_mode_and_the_templates_version(run_replica):
    async def scenario(replica):
        replica.api_server.put(
            "sandboxpolicies", manifest("sandboxpolicies", {"defaultAccessMode": "Private"})
        )
        template = replica.api_server.put("sandboxtemplates", manifest("sandboxtemplates", name="t"))

        result = await stamped(replica, request_for("sandboxes", manifest("sandboxes", labels={"a": "b"})))

        origin = stamps.read(result["metadata"]["annotations"], stamps.ORIGIN, stamps.Origin)
        assert (origin.template_version, origin.labels) == (
            template["metadata"]["resourceVersion"],
            {"a": "b"},
        )
        assert result["spec"]["access"] == {"mode": "Private"}

    run_replica(scenario)


def test_guarded_drive_is_deleted_only_by_its_owner_or_an_admin(run_replica):
    async def scenario(replica):
        replica.api_server.put("namespaces", {"metadata": {"name": "team"}})
        return {
            user: await ask(
                replica, "validate", request_for("drives", old=manifest("drives", GUARDED), user=user)
            )
            for user in ("alice", "ada", "bob")
        }

    answers = run_replica(scenario)

    assert [answers[user]["allowed"] for user in ("alice", "ada")] == [True, True]
    code, message = denial(answers["bob"])
    assert code == 400
    assert "only alice or an admin may delete this" in message


def test_warning_reaches_the_user(run_replica):
    old = manifest("drives", {"owner": "alice"}) | {"status": {"writer": {"sandbox": "s"}}}
    new = manifest("drives", {"owner": "alice", "restore": {"snapshot": "x", "token": "1"}})

    response = run_replica(lambda replica: ask(replica, "validate", request_for("drives", new, old)))

    assert response["allowed"]
    assert response["warnings"] == [
        "spec.restore: Sandbox s is writing; the Drive is rolled back once it is paused"
    ]


def test_namespace_that_is_not_watched_takes_nothing_new_but_can_be_emptied(run_replica):
    item = manifest("drives", namespace="other")

    async def scenario(replica):
        assert (await ask(replica, "validate", request_for("drives", manifest("drives"))))["allowed"]
        code, message = denial(await ask(replica, "stamp", request_for("drives", item, namespace="other")))
        assert (code, "watchNamespaces" in message) == (403, True)
        assert (await ask(replica, "validate", request_for("drives", old=item, namespace="other")))["allowed"]

    run_replica(scenario, watch_namespaces=["team"])
