"""The file API through plain kubectl, with and without a Sandbox."""

import concurrent.futures
import io
import json
import subprocess
import tarfile
import urllib.parse

import openapi_spec_validator
import pytest
from cluster import support
from cluster.support import drive, mount, sandbox, system

ROOT = "/apis/data.sandgate.dev/v1alpha1"
VERBS = {"GET": "get", "PUT": "replace", "POST": "create", "DELETE": "delete"}


def call(user, method, operation, body=b"", *, of="d", **query):
    url = f"{ROOT}/namespaces/{user.namespace}/drives/{of}/{operation}?{urllib.parse.urlencode(query)}"
    more = ["-f", "-"] if method in ("PUT", "POST") else []
    return subprocess.run(
        [*user.command, VERBS[method], "--raw", url, *more], input=body, capture_output=True, timeout=100
    )


def ok(*arguments, **options):
    done = call(*arguments, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def refusal(*arguments, **options):
    done = call(*arguments, **options)
    assert done.returncode != 0, done.stdout
    return done.stderr.decode()


def names(user, path="/", **query):
    return [
        each["path"]
        for each in json.loads(ok(user, "GET", "list", path=path, recursive="true", **query))["items"]
    ]


def tar(*entries):
    """Each is a name, with content or the attributes of a link."""
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        for name, what in entries:
            info = tarfile.TarInfo(name)
            if isinstance(what, bytes):
                info.size = len(what)
            else:
                info.type, info.linkname = what
            archive.addfile(info, io.BytesIO(what) if isinstance(what, bytes) else None)
    return packed.getvalue()


def test_each_side_sees_the_others_last_write_at_once_across_nodes(ada, alice):
    # The operators, and so the API's own end, are on node1.
    ada.apply(support.template(pod=support.on("node2")))
    alice.apply(
        drive(), sandbox("s", mount(acls=support.rules(rw="/workspace/**", deny="/workspace/vault/**")))
    )
    alice.ready("s")
    look = "cat /workspace/f; ls /workspace/new 2>/dev/null || true"

    for text in ("first", "other", "the third"):
        alice.sh("s", f"printf 'inside {text}' >/workspace/f; {look}")
        assert ok(alice, "GET", "files", path="/f") == f"inside {text}".encode()
        ok(alice, "PUT", "files", f"beyond {text}".encode(), path="/f")
        assert alice.sh("s", look) == f"beyond {text}"

    ok(alice, "PUT", "files", b"x", path="/new/deep/f")
    assert alice.sh("s", "cd /workspace/new; echo y >>deep/f; touch deep/g; cat deep/f") == "xy"
    ok(alice, "POST", "move", path="/new", to="/vault/new")
    assert alice.denied("s", "cat /workspace/vault/new/deep/f")
    assert alice.denied("s", "cat /workspace/new/deep/f", "No such file")
    assert alice.get("drive/d")["status"]["writer"]["sandbox"] == "s"


def test_twenty_writers_lose_nothing_and_a_claim_made_meanwhile_succeeds(alice):
    alice.apply(drive())
    ok(alice, "PUT", "files", b"0", path="/count")
    claimed = False

    def write(writer):
        made = []
        while len(made) < 2 or not claimed:
            made.append(f"/{writer}/{len(made)}")
            ok(alice, "PUT", "files", made[-1].encode(), path=made[-1])
        return made

    with concurrent.futures.ThreadPoolExecutor(20) as threads:
        work = [threads.submit(write, writer) for writer in range(20)]
        try:
            support.eventually(lambda: len(names(alice)) > 20)
            alice.apply(sandbox("s", mount()))
            alice.ready("s")
        finally:
            claimed = True
        written = sorted(path for each in work for path in each.result())
        assert sorted(alice.sh("s", "cd /workspace; grep -r / .").split()) == sorted(
            f".{path}:{path}" for path in written
        )

        # Of those who all saw one version, one replaces it.
        alice("delete", "sandbox/s")
        etag = json.loads(ok(alice, "GET", "stat", path="/count"))["etag"]
        racing = threads.map(
            lambda n: call(alice, "PUT", "files", b"%d" % n, path="/count", ifMatch=etag), range(20)
        )
        (winner,) = (n for n, done in enumerate(racing) if done.returncode == 0)
    assert ok(alice, "GET", "files", path="/count") == b"%d" % winner


def test_interrupted_write_leaves_the_old_file(alice):
    alice.apply(drive())
    ok(alice, "PUT", "files", b"old", path="/f")
    url = f"{ROOT}/namespaces/{alice.namespace}/drives/d/files?path=/f"

    with subprocess.Popen(
        [*alice.command, "replace", "--raw", url, "-f", "-"], stdin=subprocess.PIPE
    ) as writing:
        # More than all the buffers on the way hold.
        writing.stdin.write(b"new" * (16 << 20))
        writing.stdin.flush()
        assert ok(alice, "GET", "files", path="/f") == b"old"
        writing.kill()

    alice.apply(sandbox("s", mount()))
    alice.ready("s")
    assert alice.sh("s", "ls -A /workspace; cat /workspace/f").split() == ["f", "old"]


@pytest.fixture
def guarded(alice):
    rules = [{"labels": {"team": "a"}, "path": "/a"}, {"labels": {"team": "r"}, "mode": "read"}]
    alice.apply(drive(permissions=rules))
    ok(
        alice,
        "PUT",
        "tar",
        tar(("secret", b"no"), ("a/f", b"yes"), ("a/out", (tarfile.SYMTYPE, ".."))),
        path="/",
    )


def test_caller_gets_what_a_sandbox_with_their_labels_would(kube, alice, bob, ada, guarded):
    assert "give `labels" in refusal(bob, "GET", "files", path="/secret")
    assert (
        ok(ada, "GET", "files", path="/secret")
        == ok(bob, "GET", "files", path="/secret", labels="team=r")
        == b"no"
    )
    assert "may only read" in refusal(bob, "PUT", "files", path="/secret", labels="team=r")
    assert names(bob, labels="team=a") == ["/f", "/out"]
    assert "only Sandgate" in refusal(bob, "GET", "list", path="/", labels="sandgate.dev/owner=alice")
    assert "Forbidden" in refusal(kube.as_("stranger"), "GET", "files", path="/secret", labels="team=r")

    ada.apply(support.manifest("SandboxPolicy", "default", {"protectedLabels": ["team"]}))
    assert "team=a is protected" in refusal(bob, "GET", "list", path="/", labels="team=a")
    ada("delete", "sandboxpolicy/default")
    alice.patch("drive/d", "/spec/permissions", [{"labels": {"team": "b"}}])
    assert "no permission" in refusal(bob, "GET", "list", path="/", labels="team=a")


def test_nothing_leads_out_of_the_grant(alice, bob, guarded):
    scoped = {"labels": "team=a"}
    for path in ("/../secret", "../secret", "/out/secret", "/out", "/f/../../secret", "/f\0"):
        assert b"no" not in call(bob, "GET", "files", path=path, **scoped).stdout
    for path in ("/../secret", "/out/secret", "/" + "n" * 256):
        refusal(bob, "PUT", "files", b"mine", path=path, **scoped)
        refusal(bob, "POST", "move", path="/f", to=path, overwrite="true", **scoped)
        refusal(bob, "DELETE", "files", path=path, **scoped)
    assert "255" in refusal(bob, "POST", "mkdir", path="/" + "n" * 256, **scoped)
    for entries in (
        [("../secret", b"mine")],
        [("out/secret", b"mine")],
        [("up", (tarfile.SYMTYPE, "/")), ("up/secret", b"mine")],
        [("hard", (tarfile.LNKTYPE, "../secret"))],
        [("device", (tarfile.CHRTYPE, ""))],
    ):
        refusal(bob, "PUT", "tar", tar(*entries), path="/", **scoped)
    odd = b"/line\nbreak \x1b[31m\xff%2F?&#"
    ok(bob, "PUT", "files", b"odd", path=odd, **scoped)
    longest = (b"/" + b"\xfe" * 250) * 16
    ok(bob, "PUT", "files", b"long", path=longest, **scoped)

    assert ok(bob, "GET", "files", path=longest, **scoped) == b"long"
    assert ok(alice, "GET", "files", path=b"/a" + odd) == b"odd"
    assert ok(alice, "GET", "files", path="/secret") == b"no"
    assert [name for name in names(alice) if not name.startswith("/a")] == ["/secret"]
    assert "/a/hard" not in names(alice)


def test_forged_headers_make_nobody_the_owner(kube, alice, guarded):
    path = f"{ROOT}/namespaces/{kube.namespace}/drives/d/files?path=/secret"
    token = kube("create", "token", "default").stdout
    kube(
        "create",
        "rolebinding",
        "robot",
        "--clusterrole=sandgate-member",
        f"--serviceaccount={kube.namespace}:default",
    )
    server = system("config", "view", "-o", "jsonpath={.clusters[0].cluster.server}").stdout
    forging = [
        "curl",
        "--noproxy",
        "*",
        "-ksS",
        "-H",
        "X-Remote-User: alice",
        "-H",
        "X-Remote-Group: system:masters",
    ]

    through = support.run(*forging, "-H", f"Authorization: Bearer {token}", server + path).stdout
    direct = support.run(
        *forging, f"https://{support.own_pods('operator')[0]['status']['podIP']}:8444{path}", check=False
    )

    assert "no permission" in json.loads(through)["message"]
    assert (direct.stdout, direct.returncode != 0) == ("", True)


def test_drives_that_no_sandbox_writes_are_filled_this_way(alice):
    alice.apply(
        drive(accessMode="ROX", quota="1Mi"), drive("drop", accessMode="RWX"), sandbox("s", mount(at="/data"))
    )
    alice.ready("s")

    for name in ("d", "drop"):
        ok(alice, "PUT", "files", b"content", path="/set/f", of=name)

    assert ok(alice, "GET", "files", path="/set/f", of="drop", offset=3, length=2) == b"te"
    support.eventually(lambda: alice.sh("s", "cat /data/set/f", check=False) == "content")
    assert "quota" in refusal(alice, "PUT", "files", bytes(2 << 20), path="/big")
    assert "no Drive" in refusal(alice, "GET", "list", path="/", of="missing")
    # Each of these comes while the agent still has the Drive.
    alice.apply(support.snapshot(of="drop"))
    alice.ready("drivesnapshot/snap")
    ok(alice, "DELETE", "files", path="/set", recursive="true", of="drop")
    alice.patch("drive/drop", "/spec/restore", {"snapshot": "snap", "token": "1"})
    ok(alice, "PUT", "files", path="/later", of="drop")
    assert sorted(names(alice, of="drop")) == ["/later", "/set", "/set/f"]
    alice("delete", "drive/drop", "--timeout=60s")


def test_openapi_document_is_valid_and_open_to_every_user(bob):
    document = json.loads(bob("get", "--raw", f"{ROOT}/openapi").stdout)

    openapi_spec_validator.validate(document)
    assert "/namespaces/{namespace}/drives/{name}/files" in document["paths"]
