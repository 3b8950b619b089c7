"""What the client asks of the operator, and what it leaves behind when that goes wrong."""

import asyncio
import errno
import io
import os

import pytest
from cli.apiserver import state

import sandgate

RULES = {"/w/**": "rw", "/w/.env": "deny"}
LISTED = [{"path": path, "access": access} for path, access in RULES.items()]
MOUNT = {"drive": "d", "mountPoint": "/w"}


def applied(reason="Ready"):
    found = state(reason, podName="p", nodeName="n")
    found["conditions"].append({"type": "RulesApplied", "status": "True", "observedGeneration": 1})
    return found


def test_create_takes_every_field_and_reads_nothing_but_its_source(client, api):
    api.script = [state("Starting"), state("Ready")]
    same = {"template": "t", "audit": "All", "owner": "bob", "restore": {"snapshot": "a", "token": "1"}}

    with client.sandboxes.create(
        mounts={"/w/": "d"},
        acls=RULES,
        env={"A": "b"},
        access="Private",
        labels={"team": "web"},
        source={"snapshot": "a"},
        expiry={"pauseAfter": "1h"},
        delete_after="7d",
        paused=False,
        **same,
    ) as box:
        assert [(each.command, "watch" in each.query) for each in api.requests] == [
            ("GET", False),
            ("POST", False),
            ("GET", True),
        ]
        assert (box.state, box.document["metadata"]["labels"]) == ("Ready", {"team": "web"})
        assert api.spec(box.name) == same | {
            "mounts": [MOUNT | {"acls": LISTED}],
            "env": [{"name": "A", "value": "b"}],
            "access": {"mode": "Private"},
            "source": {"snapshot": "a"},
            "expiry": {"pauseAfter": "1h", "deleteAfter": "7d"},
            "paused": False,
        }
        assert box.acls() == RULES

    assert api.names("sandboxes") == []


def test_the_fields_are_those_of_the_specs():
    from sandgate.models import drive, sandbox

    assert sandbox.SandboxSpec.model_fields.keys() <= sandgate.SandboxFields.__annotations__.keys()
    assert drive.DriveSpec.model_fields.keys() <= sandgate.DriveFields.__annotations__.keys()


@pytest.mark.parametrize(
    ("fields", "said"),
    [
        ({"acl": RULES}, "did you mean acls"),
        ({"mounts": {"d": "/w"}}, "not a mount point"),
        ({"mounts": ["d:/w"]}, "needs a mount point"),
        ({"acls": {"/workspace/**": "write"}}, "rw, ro, deny or hidden"),
        ({"acls": {"/etc/**": "ro"}}, "reaches outside"),
        ({"mounts": {"/w": "d", "/data": "e"}, "acls": RULES}, "no rule for /data"),
        ({"mounts": [MOUNT | {"acls": []}], "acls": RULES}, "in one place"),
        ({"env": {"A": object()}}, "not JSON"),
    ],
)
def test_a_mistake_makes_nothing(client, api, fields, said):
    with pytest.raises(sandgate.InvalidArgument, match=said):
        client.sandboxes.create(**fields)

    assert api.names("sandboxes") == []


@pytest.mark.parametrize(
    ("script", "reason", "kept"),
    [
        ("DriveInUse", "Timeout", True),
        ("SetupFailed", "SetupFailed", True),
        ("MountDenied", "MountDenied", False),
        ("DriveNotFound", "NotFound", False),
        ("TemplateNotFound", "NotFound", False),
    ],
)
@pytest.mark.parametrize("keep", [False, True])
def test_a_sandbox_that_does_not_start_is_not_left_behind(client, api, script, reason, kept, keep):
    api.script = [state(script, "Why.")]

    with pytest.raises(sandgate.Error) as raised:
        client.sandboxes.create("s", template="t", mounts={"/w": "d"}, timeout=0.3, keep_on_failure=keep)

    assert (raised.value.reason, api.names("sandboxes")) == (reason, ["s"] * (kept and keep))


def test_a_drive_that_the_operator_has_yet_to_see_is_waited_for(client, api):
    api.add("drives", "d")
    api.script = [state("DriveNotFound"), None, state("Ready")]

    assert client.sandboxes.create(mounts={"/w": "d"}).state == "Ready"


def test_a_cancelled_create_leaves_nothing(kubeconfig, api):
    async def scenario():
        async with sandgate.AsyncClient() as client:
            creating = asyncio.create_task(client.sandboxes.create())
            while not api.requests:
                await asyncio.sleep(0.001)
            creating.cancel()
            await creating

    with pytest.raises(asyncio.CancelledError):
        asyncio.run(scenario())

    assert ({"POST", "DELETE"} <= {each.command for each in api.requests}, api.names("sandboxes")) == (
        True,
        [],
    )


def test_a_name_that_is_taken_is_not_deleted_by_a_with_block_or_a_failure(client, api):
    api.add("sandboxes", "s", {}, state("Ready"))
    api.script = [applied()]

    with client.sandboxes.get("s"), client.sandboxes.get_or_create("s"):
        pass

    assert api.names("sandboxes") == ["s"]


@pytest.mark.parametrize(
    "fields",
    [{"template": "u"}, {"mounts": {"/w": "e"}}, {"mounts": {}}, {"labels": {"team": "b"}}, {"owner": "bob"}],
)
def test_get_or_create_refuses_other_fixed_fields(client, api, fields):
    api.add("sandboxes", "s", {"template": "t", "mounts": [MOUNT], "owner": "alice"}, labels={"team": "a"})

    with pytest.raises(sandgate.Conflict) as raised:
        client.sandboxes.get_or_create("s", **fields)

    assert (raised.value.reason, {each.command for each in api.requests}) == ("FixedFieldsDiffer", {"GET"})


def test_get_or_create_narrows_a_paused_sandbox_before_it_wakes(client, api):
    item = api.add("sandboxes", "s", {"template": "t", "mounts": [MOUNT], "paused": True}, state("Paused"))
    api.script, seen = [applied()], []

    class Watching(api.RequestHandlerClass):
        def serve_one(self, key, body):
            super().serve_one(key, body)
            seen.append((item["spec"]["paused"], "acls" in item["spec"]["mounts"][0]))

    api.RequestHandlerClass = Watching

    assert client.sandboxes.get_or_create("s", template="t", acls=RULES, env={"A": "b"}).state == "Ready"
    assert (False, False) not in seen
    assert (item["spec"]["mounts"], item["spec"]["env"]) == (
        [MOUNT | {"acls": LISTED}],
        [{"name": "A", "value": "b"}],
    )


@pytest.mark.parametrize(
    ("fields", "mounts"),
    [
        ({}, [{"mountPoint": "/w", "acls": LISTED}]),
        ({"mounts": {"/w": "e"}}, [{"drive": "e", "mountPoint": "/w", "acls": LISTED}]),
        ({"mounts": {"/w": "d"}, "acls": {"/w/**": "rw"}}, [MOUNT | {"acls": LISTED[:1]}]),
    ],
)
def test_a_fork_keeps_its_sources_rules_unless_it_is_given_others(client, api, fields, mounts):
    api.add("sandboxtemplates", "default", {"volumeMounts": [{"mountPath": "/w"}]})
    api.add("sandboxes", "s", {"mounts": [MOUNT | {"acls": LISTED}]})
    api.script = [state("Ready")]

    client.sandboxes.get("s").fork("copy", **fields)

    assert api.spec("copy") == {"source": {"sandbox": "s"}, "mounts": mounts}


@pytest.mark.parametrize("name", ["", ".", "..", None])
def test_what_is_no_name_never_becomes_a_route(client, api, name):
    with pytest.raises(sandgate.InvalidArgument):
        client.sandboxes.get(name)

    assert api.requests == []


def test_drive_create_turns_options_into_a_drive(sandgate, api):
    api.script = [state("Ready")]
    options = "--quota 1Gi --access-mode ROX --durability Store --failover-after 1m"
    options += " --permit a=b,c=d:read:/x --permit e=f"

    assert sandgate("drive", "create", "d", *options.split()).stdout == "drive/d is ready\n"
    assert api.spec("d", "drives") == {
        "quota": "1Gi",
        "accessMode": "ROX",
        "durability": "Store",
        "failoverAfter": "1m",
        "permissions": [
            {"labels": {"a": "b", "c": "d"}, "mode": "read", "path": "/x"},
            {"labels": {"e": "f"}},
        ],
    }


@pytest.fixture
def stored(client, api, drive):
    api.add("drives", "d", {}, state("Ready"))
    return client.drives.get("d")


def test_a_drives_files_ride_out_faults(stored, drive):
    data = os.urandom(600_000)
    drive.on("PUT upload", "lost", after=1)
    drive.on("GET files", "cut")

    stored.write("a/f", io.BytesIO(data), mode=0o700)

    assert (stored.read("/a/f"), stored.read("/a/f", offset=5, limit=3)) == (data, data[5:8])
    assert (stored.read("a/f", offset=1 << 30), stored.read("a/f", limit=0)) == (b"", b"")
    assert [(each.path, each.mode) for each in stored.list(recursive=True)] == [
        ("/a", 0o755),
        ("/a/f", 0o700),
    ]


@pytest.mark.parametrize(("code", "number"), [(403, errno.EACCES), (404, errno.ENOENT), (507, errno.EDQUOT)])
def test_a_drives_refusals_are_the_built_in_errors(stored, drive, code, number):
    drive.on("PUT files", code)

    with pytest.raises(type(OSError(number, ""))) as raised:
        stored.write("f", "x")

    assert (raised.value.errno, raised.value.filename) == (number, "/f")


def test_a_cancelled_upload_is_abandoned(stored, drive):
    async def scenario():
        writing = asyncio.create_task(stored.as_async().write("f", bytes(8 << 20)))
        loop = asyncio.get_running_loop()
        drive.on("PUT upload", lambda: loop.call_soon_threadsafe(writing.cancel) and 503, after=1)
        await writing

    with pytest.raises(asyncio.CancelledError):
        asyncio.run(scenario())

    assert (drive.uploads, set(drive.nodes)) == ({}, {b"/"})
