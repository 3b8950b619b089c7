"""Egress by name, through the operator and real pods. tests/agent/egress has the proxy's own cases."""

import base64
import json

import outside
import pytest
from cluster import support, test_manual
from cluster.support import eventually, on_node

import sandgate

pytestmark = [pytest.mark.xdist_group("egress"), pytest.mark.long]
shell = test_manual.shell

KEY = "sk-held-by-no-agent"
API = {"name": "api.example.test", "credential": {"secret": "key", "format": "Bearer {}"}}
HOSTS = [API, {"name": "plain.example.test"}, {"name": "*.cdn.example.test"}]
HOLD = """
import http.client, sys
names = "api", "plain", "a.cdn"
held = {name: http.client.HTTPSConnection(f"{name}.example.test", timeout=30) for name in names}
def works(connection):
    try:
        connection.request("GET", "/")
        return connection.getresponse().read().startswith(b"{")
    except (OSError, http.client.HTTPException):
        return False
for _ in sys.stdin:
    print(*(name for name, each in held.items() if works(each)), flush=True)
"""


def template(hosts=HOSTS, *others, **spec):
    egress = {} if hosts is None else {"hosts": hosts}
    return support.template(workspaces=[{"name": "dev", "lockdown": {"egress": egress}}, *others], **spec)


def keys_seen(world, path):
    return [dict(each["headers"]).get("authorization") for each in world.log("request", f'"{path}"')]


@pytest.fixture
def client(kube, world):
    kube.apply(support.secret("key", "egress", value=KEY))
    with sandgate.Client(kubeconfig=support.KUBECONFIG, namespace=kube.namespace, as_user="alice") as made:
        yield made


def test_the_guide_does_what_it_says(world, shell, tmp_path):
    world.publish_packages()
    page = (support.ROOT / "docs/guides/network.md").read_text()

    test_manual.follow(
        page.replace("example.com/simple", "example.com/files/simple").replace("example.com", "example.test"),
        shell,
        tmp_path,
    )

    assert keys_seen(world, "/v1/messages") == ["Bearer sk-example"]
    assert not world.log("query", "paste")


def test_a_warm_claim_has_the_key_added_and_the_key_is_kept_nowhere(kube, ada, client, world, bucket):
    ada.apply(template(HOSTS, {"name": "free"}, pool={"minIdle": 1}))
    ada.until("sandboxtemplate/t", lambda item: item["status"].get("idle"))
    client.drives.create("d")
    box = client.sandboxes.create("s", template="t", mounts={"/workspace": "d"}, audit="All")
    pod = kube.get("pod", box.document["status"]["podName"])
    node, uid = pod["spec"]["nodeName"], pod["metadata"]["uid"]

    assert box.document["status"]["warm"]
    box.run("curl -sSfv 'https://api.example.test/warm?q=hush' >~/out 2>&1; cp ~/out /workspace", check=True)
    assert "digest" in ada.sh(
        "s",
        "python -c \"import urllib.request as u; print(u.urlopen('https://api.example.test/warm').read())\"",
    )
    box.workspace("free").run(
        f"curl -sSk --resolve api.example.test:443:{outside.ADDRESS} https://api.example.test/warm",
        check=True,
    )
    assert keys_seen(world, "/warm") == [f"Bearer {KEY}"] * 2 + [None]
    refused = box.run("git clone -q https://forge.example.test/x.git /tmp/x")
    assert [(each.path, each.reason) for each in refused.denials] == [
        (
            "https://forge.example.test/x.git/info/refs",
            "forge.example.test is not among the template's egress.hosts",
        )
    ]
    assert "remote: Sandgate refused" in refused.stderr

    box.snapshot("snap")
    forms = (
        KEY,
        base64.b64encode(KEY.encode()).decode()[:24],
        base64.b64encode(f"Bearer {KEY}".encode()).decode()[:24],
    )
    patterns = "\n".join(forms)
    inside = (
        "grep -rlaF -f - /run/sandbox /var/lib/sandgate/{environment,*.pem} /workspace ~ /etc /tmp "
        "/proc/[0-9]*/environ"
    )
    assert box.run(inside, input=patterns).stdout == ""
    on_disk = (
        f"cd {support.STATE}; find pods/{uid} audit -xdev -type f -print0 | xargs -0 grep -laF "
        f"{' '.join(f'-e {each}' for each in forms)}; cat pods/{uid}/assignment.json"
    )
    assert json.loads(on_node(node, on_disk, check=False).stdout)["credentials"] == {}
    records = kube.as_("alice").audit("s")
    logs = [
        support.system("logs", each["metadata"]["name"]).stdout for each in support.own_pods("agent,operator")
    ]
    objects = kube("get", "sandboxes,sandboxsnapshots,pods,events", "-o", "json").stdout
    assert not [each for each in forms if each in "".join((json.dumps(records), objects, *logs))]
    sent = [each for each in records if each["operation"] == "request" and each["verdict"] == "allowed"]
    assert {(each["path"], each["credential"]) for each in sent} == {("https://api.example.test/warm", "key")}
    assert [
        each["command"][:3] for each in records if each.get("commandId") == refused.id and "host" in each
    ] == ["git"]
    assert (
        client.sandboxes.create("copy", source={"snapshot": "snap"}).run(inside, input=patterns).stdout == ""
    )


def test_hosts_narrowing_and_keys_are_live_and_a_fork_keeps_the_narrowing(kube, ada, client, world):
    alice = kube.as_("alice")
    kube("create", "role", "author", "--verb=*", "--resource=sandboxtemplates")
    kube("create", "rolebinding", "author", "--role=author", "--user=bob")
    kube.as_("bob").apply(template(HOSTS[1:]))
    assert "hosts[0].credential: sends a Secret's value to a host" in kube.as_("bob").refusal(template())
    ada.apply(template())
    box = client.sandboxes.create("s", template="t")

    def edit(manifest):
        ada.apply(manifest)
        meta = ada.get("sandboxtemplate/t")["metadata"]
        alice.until(
            "sandbox/s", lambda item: item["status"]["templateRules"] == f"{meta['uid']}/{meta['generation']}"
        )

    with alice.running("s", "python", "-c", HOLD) as held:

        def working():
            print(file=held.stdin, flush=True)
            return held.stdout.readline().split()

        assert working() == ["api", "plain", "a.cdn"]
        box.set_hosts(["api.example.test", "plain.example.test"])
        assert working() == ["api", "plain"]
        edit(template([API, HOSTS[2]]))
        assert working() == ["api"]

    assert (box.hosts(), box.explain("https://a.cdn.example.test").layer) == (
        ["api.example.test", "plain.example.test"],
        "sandbox",
    )
    kube.apply(support.secret("key", "egress", value="rotated"))
    eventually(
        lambda: (
            box.run("curl -sS https://api.example.test/rotated")
            and "Bearer rotated" in keys_seen(world, "/rotated")
        )
    )
    kube("delete", "secret/key")
    assert "there is no Secret key" in alice.reason("s", "CredentialUnusable", of="SecretsDelivered")

    alice.apply(support.manifest("Sandbox", "fork", {"source": {"sandbox": "s"}}))
    alice.ready("fork")
    assert "spec.egress.hosts" in alice.sh("fork", "curl -sS https://a.cdn.example.test")
    alice.sandgate("egress", "set", "fork", "--clear")
    assert "digest" in alice.sh("fork", "curl -sS https://a.cdn.example.test")

    edit(template(None))
    assert "not among the template's" in box.run("curl -sS https://api.example.test").stdout
    assert "may reach nothing" in alice.sandgate("egress", "show", "s").stdout


def test_cidrs_warn_of_dns_and_audit_refusals_until_hosts_are_added(kube, ada, client, world):
    egress = {"cidrs": [f"{outside.ADDRESS}/32"], "ports": [53, outside.GREETING_PORT]}
    said = ada.apply(support.template(workspaces=[{"name": "dev", "lockdown": {"egress": egress}}])).stderr
    box = client.sandboxes.create("s", template="t")

    assert "data can leave in the names" in said
    assert (
        box.run(
            f"head -1 </dev/tcp/{outside.ADDRESS}/22; curl -s {outside.ADDRESS}; echo $?$SSL_CERT_FILE"
        ).stdout
        == "hello\n7\n"
    )
    eventually(lambda: [each for each in box.audit(denied=True) if each.path == f"{outside.ADDRESS}:80"])
    with pytest.raises(sandgate.InvalidArgument, match="nothing to narrow"):
        box.set_hosts([])

    ada.apply(template())

    eventually(lambda: "digest" in box.run("curl -sS https://api.example.test").stdout)


@pytest.mark.exclusive
def test_nothing_gets_out_while_the_proxy_or_the_agent_restarts(kube, ada, client, world):
    ada.apply(template(pod=support.on("node1")))
    box = client.sandboxes.create("s", template="t")
    pod = kube.get("pod", box.document["status"]["podName"])
    fetch = "curl -sS --cacert /tmp/first.pem https://api.example.test/back"
    box.run(
        "cp $SSL_CERT_FILE /tmp/first.pem; (setsid sh -c 'while sleep 0.05; "
        f"do curl -sm1 {outside.ADDRESS}/escaped; done' >/dev/null 2>&1 &)"
    )

    proxies = on_node("node1", "grep -lE '^Uid:\\s+21[0-9]{8}' /proc/[0-9]*/status", check=False).stdout
    tables = proxies.replace("/status", "/net/fib_trie").replace("\n", " ")
    (proxy,) = on_node("node1", f"grep -lwF {pod['status']['podIP']} {tables}", check=False).stdout.split()
    on_node("node1", f"kill -KILL {proxy.split('/')[2]}")
    assert "digest" in box.run(fetch).stdout
    (agent,) = support.own_pods("agent", "node1")
    support.system("delete", "pod", agent["metadata"]["name"])
    eventually(support.installation_is_up)

    support.assert_same_pod(ada, pod)
    eventually(lambda: "digest" in box.run(fetch).stdout)
    assert set(keys_seen(world, "/back")) == {f"Bearer {KEY}"}
    assert not world.log("request", "/escaped")
    eventually(lambda: any(each.path.endswith("/escaped") for each in box.audit(denied=True)))
