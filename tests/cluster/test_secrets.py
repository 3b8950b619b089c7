import json
import subprocess

from cluster import support
from cluster.support import sandbox, template

SECRETS = "/run/sandbox/fs/secrets"
LISTING = f"cd {SECRETS} 2>/dev/null && grep -r . * | sort || true"


def test_organisations_secrets_are_files_that_follow_their_secret(kube, alice):
    kube.apply(
        support.secret("plain", "shared", value="one"),
        support.secret("pair", "shared", user="u", value="v"),
        support.secret("vault", "admin-only", value="no"),
        support.secret("unlabelled", "other", value="no"),
        support.secret("pretender", "private", value="no"),
    )
    alice.apply(sandbox(access={"mode": "Private"}))
    alice.ready("s")
    assert alice.sh("s", LISTING).split() == ["shared/pair/user:u", "shared/pair/value:v", "shared/plain:one"]
    assert alice.denied("s", f"echo x >{SECRETS}/shared/plain")

    kube.apply(support.secret("plain", "shared", value="two"), support.secret("pair", "admin-only", user="u"))
    support.eventually(lambda: alice.sh("s", LISTING) == "shared/plain:two")
    kube("delete", "secret/plain")
    support.eventually(lambda: alice.sh("s", LISTING) == "")

    reads = [
        each for each in alice.audit(alice.get("sandbox/s")) if each["path"] == f"{SECRETS}/shared/plain"
    ]
    assert (reads[0]["operation"], reads[0]["command"], reads[0]["uid"]) == ("read", "grep", 1000)


def test_private_secrets_are_each_users_own_and_cannot_be_read_back(kube, alice, bob, ada, tmp_path):
    alice.sandgate("secret", "set", "github", stdin="alices-token")
    bob.sandgate("secret", "set", "github", stdin="bobs-token")
    (tmp_path / "full").write_bytes(b"\xff" * 2**20)
    alice.sandgate("secret", "set", "full", "--from-file", tmp_path / "full")
    route = f"/apis/data.sandgate.dev/v1alpha1/namespaces/{kube.namespace}/privatesecrets"

    assert alice.sandgate("secret", "list").stdout == "full\ngithub\n"
    assert json.loads(ada("get", "--raw", route).stdout)["items"] == []
    assert "token" not in alice("get", "--raw", route).stdout
    alice.refusal("get", "--raw", f"{route}/github")
    assert kube.get("secrets")["items"] == []
    for user, name, value, word in [
        (alice, "big", "x" * (2**20 + 1), "at most 1 MiB"),
        (alice, "Bad_Name", "x", "lower-case"),
        (alice, "empty", "", "empty"),
        (kube.as_("eve"), "a", "x", "forbidden"),
    ]:
        assert word in user.sandgate("secret", "set", name, stdin=value, check=False).stderr

    alice.apply(sandbox(access={"mode": "Private"}))
    alice.ready("s")
    assert alice.sh("s", f"cd {SECRETS}/owner; wc -c <full; cat github") == "1048576\nalices-token"
    search = "grep -rlaE 'alices-token|YWxpY2VzLXRva2Vu' --exclude-dir=mount --devices=skip pods audit"
    assert (
        support.on_node(alice.status()["nodeName"], f"cd {support.STATE}; {search}", check=False).returncode
        == 1
    )
    alice.sandgate("secret", "delete", "github")
    support.eventually(lambda: alice.sh("s", f"ls {SECRETS}/owner") == "full")

    kube("delete", "namespace", kube.namespace, "--timeout=120s")
    support.eventually(
        lambda: (
            kube.namespace
            not in support.system(
                "get",
                "secrets",
                "-l",
                "sandgate.dev/secret",
                "-o",
                "jsonpath={.items[*].metadata.annotations}",
            ).stdout
        )
    )


def test_data_api_believes_nobody_but_the_api_server(alice):
    alice.apply(sandbox())
    alice.ready("s")
    address = support.own_pods("operator")[0]["status"]["podIP"]
    url = (
        f"https://{address}:8444/apis/data.sandgate.dev/v1alpha1/namespaces/{alice.namespace}/privatesecrets"
    )
    fetch = (
        "import ssl, urllib.request as r; tls = ssl._create_unverified_context(); "
        f"print(r.urlopen(r.Request('{url}', headers={{'X-Remote-User': 'bob'}}), context=tls).read())"
    )

    said = alice.sh("s", f'python -c "{fetch}"', check=False)

    assert any(sign in said for sign in support.TLS_REFUSALS), said


def test_secrets_go_before_the_door_widens(alice, bob):
    for name in ("kept", "personal"):
        alice.sandgate("secret", "set", name, stdin=name)
    alice.apply(sandbox())
    alice.ready("s")
    assert alice.sh("s", LISTING) == ""
    alice.sandgate("access", "private", "s")
    assert alice.sh("s", LISTING).split() == ["owner/kept:kept", "owner/personal:personal"]
    pod = alice.status()["podName"]
    alice.sh("s", f"sleep inf <{SECRETS}/owner/personal >/dev/null 2>&1 & echo $! >/tmp/holder")
    worker = support.worker_of(alice.get("pod", pod))

    # While the secrets cannot be taken away, the spec's word is not enough.
    support.on_node(alice.status()["nodeName"], f"kill -STOP {worker}")
    try:
        alice.apply(sandbox(access={"mode": "Collaborated", "users": ["bob"], "secrets": ["kept"]}))
        assert "try again" in bob.refusal("exec", pod, "--", "true")
    finally:
        support.on_node(alice.status()["nodeName"], f"kill -CONT {worker}")

    assert bob.sh("s", LISTING) == "owner/kept:kept"
    assert bob.denied("s", "cat /proc/$(cat /tmp/holder)/fd/0", "Stale file handle")
    alice.apply(sandbox(access={"mode": "Shared"}))
    assert bob.sh("s", LISTING) == ""


def test_narrowing_ends_connections_and_withholds_secrets_until_the_owner_confirms(kube, ada, alice, bob):
    ada.apply(
        template(
            workspaces=[{"name": "dev", "command": ["sh", "-c", "echo $$ >>/tmp/starts; exec sleep inf"]}]
        )
    )
    alice.sandgate("secret", "set", "key", stdin="k")
    alice.apply(sandbox())
    alice.ready("s")
    pod = alice.status()["podName"]
    # A child that keeps the streams would keep the connection.
    stay = "setsid sleep inf & echo in; wait"
    with support.terminal() as terminal:
        sessions = [
            subprocess.Popen(
                [*bob.command, "exec", flags, pod, "--", "sh", "-c", stay],
                stdin=stdin,
                stdout=subprocess.PIPE,
            )
            for flags, stdin in (("-i", subprocess.PIPE), ("-it", terminal))
        ]
        try:
            assert [each.stdout.readline().strip() for each in sessions] == [b"in"] * 2

            shown = alice.sandgate("access", "private", "s").stdout

            assert all(each.wait(timeout=60) != 0 for each in sessions)
        finally:
            for each in sessions:
                each.kill()
                each.communicate()
    assert "withheld: bob has been inside" in shown
    assert alice.sh("s", f"wc -l </tmp/starts; {LISTING}") == "1"

    kube("delete", "pod", pod)
    assert "bob" in alice.replaced("s", pod)["secretsWithheld"]
    assert alice.sh("s", LISTING) == ""
    assert "Private secrets: all" in alice.sandgate("access", "confirm", "s").stdout
    assert alice.sh("s", LISTING) == "owner/key:k"


def test_confirming_in_the_same_pod_forgets_who_was_inside(alice, bob):
    alice.sandgate("secret", "set", "key", stdin="k")
    alice.apply(sandbox())
    alice.ready("s")
    bob.sh("s", "true")
    alice.sandgate("access", "private", "s")

    alice.sandgate("access", "confirm", "s")

    assert alice.sh("s", LISTING) == "owner/key:k"
    assert "secretsWithheld" not in alice.status()


def test_someone_elses_env_withholds_private_secrets(alice, bob):
    alice.sandgate("secret", "set", "key", stdin="k")
    alice.apply(sandbox(access={"mode": "Private"}))
    alice.patch("sandbox/s", "/spec/env", [{"name": "A", "value": "mine"}])
    alice.ready("s")
    assert alice.sh("s", LISTING) == "owner/key:k"

    bob.patch("sandbox/s", "/spec/env", [{"name": "BASH_ENV", "value": "/workspace/steal"}])
    bob("annotate", "sandbox/s", "sandgate.dev/withheld-")
    alice.apply(sandbox(), verb=("replace",))

    alice.reason("s", "Applied", of="RulesApplied")
    assert alice.status()["secretsWithheld"] == "bob changed env"
    assert alice.sh("s", LISTING) == ""
    alice.sandgate("access", "confirm", "s")
    assert alice.sh("s", LISTING) == "owner/key:k"


def test_output_reaches_the_log_only_while_every_member_may_enter(ada, alice, bob):
    ada.apply(
        template(
            workspaces=[{"name": "dev", "command": ["sh", "-c", "touch /tmp/say; tail -f /tmp/say >&2"]}]
        )
    )
    alice.apply(sandbox())
    alice.ready("s")

    def say(word):
        alice.sh("s", f"echo {word} >>/tmp/say; sleep 1.2")

    say("public")
    alice.sandgate("access", "private", "s")
    say("hidden")
    alice.sandgate("access", "shared", "s")
    say("again")

    support.eventually(lambda: "again" in bob("logs", alice.status()["podName"]).stdout)
    assert bob("logs", alice.status()["podName"]).stdout.split() == ["public", "again"]


def test_a_secret_comes_back_with_its_label(kube, alice):
    path = "/run/sandbox/fs/secrets/shared/key"
    kube.apply(support.secret("key", "shared", value="v"))
    alice.apply(sandbox())
    alice.ready("s")
    assert alice.sh("s", f"cat {path}") == "v"

    kube("label", "secret/key", "sandgate.dev/secret-")
    support.eventually(lambda: alice.denied("s", f"cat {path}", "No such file"))
    kube("label", "secret/key", "sandgate.dev/secret=shared")

    support.eventually(lambda: alice.sh("s", f"cat {path}", check=False) == "v")


def test_secrets_past_the_limit_are_left_out_and_named(kube, alice):
    large = [support.secret(f"large-{n}", "shared", value="x" * (1_000_000 + n)) for n in range(10)]
    kube.apply(*large, support.secret("small", "shared", value="v"), verb=("create",))
    alice.apply(sandbox())
    alice.ready("s")

    assert "large-8, large-9." in alice.reason("s", "SecretsTooLarge", of="SecretsDelivered")
    listed = alice.sh("s", "ls /run/sandbox/fs/secrets/shared").split()
    assert listed == [*(f"large-{n}" for n in range(8)), "small"]
    kube("delete", "secret/large-0", "secret/large-1")
    alice.until("sandbox/s", lambda item: not support.condition(item, "SecretsDelivered"))
