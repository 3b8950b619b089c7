"""The decisions about hosts."""

import ipaddress
import posixpath
import random
import urllib.parse

import pytest

from sandgate import access, claims
from sandgate.egress import (
    addresses,
    credentials,
    explaining,
    host_names,
    policy,
    request_paths,
    trust,
    types,
)
from sandgate.models.egress import Host
from sandgate.models.sandbox import Sandbox
from sandgate.models.template import SandboxTemplate
from sandgate.validation import authority, problems, sandboxes, shape, templates

API = {
    "name": "api.example.com",
    "requests": [{"methods": ["POST"], "path": "/v1/**"}],
    "credential": {"secret": "key"},
}


def parsed(kind, **spec):
    return shape.parse(
        kind,
        {
            "apiVersion": "sandgate.dev/v1alpha1",
            "kind": kind.__name__,
            "metadata": {"name": "x"},
            "spec": spec,
        },
    )


def template(egress=None, **workspace):
    lockdown = {} if egress is None else {"lockdown": {"egress": egress}}
    return parsed(SandboxTemplate, workspaces=[{"name": "dev"} | lockdown | workspace])


def in_force(egress, /, **spec):
    return access.lockdown(parsed(Sandbox, **spec), template(egress).spec.workspaces[0]).egress


def faults(egress, **workspace):
    try:
        return list(templates.check(template(egress, **workspace)))
    except problems.Invalid as error:
        return error.problems


@pytest.mark.parametrize(
    ("url", "method", "said"),
    [
        ("https://API.example.com./v1/messages?q=1", "POST", None),
        ("https://api.example.com/v1/messages", "GET", "allows only POST /v1/**"),
        ("https://api.example.com:8443/v1/x", "POST", "has the ports 80, 443, and not 8443"),
        ("tcp://api.example.com:443", "POST", "allows only HTTP"),
        ("https://a.b.example.com/any/../thing", "GET", None),
        ("https://example.com/", "GET", "not among the template's"),
        ("https://badexample.com/", "GET", "not among the template's"),
        ("https://other.example.com/", "GET", "not among the Sandbox's"),
        ("tcp://10.1.2.3:5432", "GET", None),
        ("tcp://10.1.2.3:22", "GET", "22 is not among its `ports`"),
        ("http://192.0.2.1", "GET", "in none of the template's `cidrs`"),
        ("http://localhost:3000", "GET", None),
    ],
)
def test_the_most_specific_entry_decides_and_a_sandbox_only_narrows(url, method, said):
    stated = {"hosts": [{"name": "*.example.com"}, API], "cidrs": ["10.0.0.0/8"], "ports": [5432]}
    egress = in_force(stated, egress={"hosts": ["api.example.com", "*.b.example.com", "badexample.com"]})

    answer = explaining.explain(egress, url, method=method)

    assert answer.allowed == (said is None)
    assert (said or "") in answer.why


@pytest.mark.parametrize(
    ("egress", "field", "said"),
    [
        ({"hosts": [], "ports": [443]}, ".ports", "would open these ports on every address"),
        ({"hosts": [{"name": "https://example.com"}]}, ".hosts[0].name", "no scheme, port or path"),
        ({"hosts": [{"name": "example.com:8080"}]}, ".hosts[0].name", "no scheme, port or path"),
        ({"hosts": [{"name": "Example.com."}]}, ".hosts[0].name", "write example.com"),
        ({"hosts": [{"name": "10.0.0.1"}]}, ".hosts[0].name", "list it in `cidrs`"),
        ({"hosts": [{"name": "fd00::1"}]}, ".hosts[0].name", "list it in `cidrs`"),
        ({"hosts": [{"name": "*"}]}, ".hosts[0].name", "write it as *.example.com"),
        ({"hosts": [{"name": "api-*.example.com"}]}, ".hosts[0].name", "write it as *.example.com"),
        ({"hosts": [{"name": "*.com"}]}, ".hosts[0].name", "too short"),
        ({"hosts": [{"name": "db"}]}, ".hosts[0].name", "db.NAMESPACE.svc.cluster.local"),
        ({"hosts": [{"name": "bücher.example"}]}, ".hosts[0].name", "xn--"),
        ({"hosts": [{"name": "a\0b.example"}]}, ".hosts[0].name", "is not a host name"),
        ({"hosts": [API, API]}, ".hosts[1].name", "list it once"),
        ({"hosts": [API | {"ports": [53]}]}, ".hosts[0].ports", "answers every look-up"),
        ({"hosts": [API | {"name": "*.example.com"}]}, ".hosts[0].credential", "whoever has a name under"),
        ({"hosts": [API | {"requests": None}]}, ".hosts[0].requests", "write [] to allow none"),
        (
            {"hosts": [API | {"requests": [{"path": None}]}]},
            ".hosts[0].requests[0].path",
            "would mean no limit",
        ),
        ({"hosts": [API | {"requests": [{"path": "v1/*"}]}]}, ".hosts[0].requests[0].path", "/v1/**"),
        ({"hosts": [API | {"requests": [{"path": "/a?b=c"}]}]}, ".hosts[0].requests[0].path", "no query"),
        (
            {"hosts": [API | {"requests": [{"methods": ["get"]}]}]},
            ".hosts[0].requests[0].methods[0]",
            "capitals",
        ),
        (
            {"hosts": [API | {"credential": {"secret": "k", "header": "Host"}}]},
            ".hosts[0].credential.header",
            "X-Api-Key",
        ),
        (
            {"hosts": [API | {"credential": {"secret": "k", "format": "Bearer"}}]},
            ".hosts[0].credential.format",
            "one {}",
        ),
        (
            {"hosts": [API | {"credential": {"secret": "k", "format": "{}\r\nA: b"}}]},
            ".hosts[0].credential.format",
            "printable",
        ),
    ],
)
def test_a_mistake_is_refused_with_its_field_and_remedy(egress, field, said):
    (fault,) = faults(egress)

    assert (fault.field, fault.warning) == (f"spec.workspaces[0].lockdown.egress{field}", False)
    assert said in fault.message


@pytest.mark.parametrize(
    ("egress", "env", "said"),
    [
        ({"ports": [53, 443]}, [], "allows DNS"),
        ({"cidrs": ["10.0.0.10/32"], "ports": [53]}, [], "allows DNS"),
        ({"cidrs": ["10.0.0.0/8"]}, [], "any DNS server"),
        ({"hosts": [API], "cidrs": ["10.0.0.10/32"], "ports": [53]}, [], "no effect"),
        ({"hosts": [API | {"ports": [80]}]}, [], "only over TLS"),
        ({"hosts": [API]}, [{"name": "SSL_CERT_FILE", "value": "/mine"}], "egress.authorities"),
        ({"hosts": [API]}, [{"name": "HTTPS_PROXY", "value": "http://proxy"}], "egress.proxy"),
    ],
)
def test_a_trap_is_warned_of(egress, env, said):
    (fault,) = faults(egress, env=env)

    assert fault.warning
    assert said in fault.message


@pytest.mark.parametrize("egress", [{}, {"hosts": [API]}, {"cidrs": ["10.0.0.0/8"], "ports": [443]}])
def test_sound_rules_pass_in_silence(egress):
    assert faults(egress) == []


def test_a_narrowing_that_does_nothing_is_warned_of():
    sandbox = parsed(Sandbox, egress={"hosts": ["*.example.com", "other.test"]})

    (unknown,) = sandboxes.against_template(sandbox, template({"hosts": [API]}).spec)
    (unbound,) = sandboxes.against_template(sandbox, template().spec)

    assert (unknown.field, unknown.warning) == ("spec.egress.hosts[1]", True)
    assert "does not limit workspace dev" in unbound.message


@pytest.mark.parametrize(
    ("kept", "live", "result"),
    [
        (
            {"hosts": [API], "cidrs": ["10.0.0.0/8"]},
            {"hosts": [{"name": "a.test"}]},
            {"hosts": ["a.test"], "cidrs": ["10.0.0.0/8"]},
        ),
        ({"hosts": [API]}, {"cidrs": ["0.0.0.0/0"]}, {"hosts": []}),
        ({"hosts": [API]}, None, {"hosts": []}),
        ({"ports": [443]}, {"hosts": [{"name": "a.test"}]}, {"hosts": ["a.test"]}),
        (None, {"hosts": [{"name": "a.test"}]}, {"hosts": ["a.test"]}),
        ({"ports": [443]}, {}, {"ports": [443]}),
    ],
)
def test_only_hosts_follow_the_live_template_and_removing_them_allows_none(kept, live, result):
    (workspace,) = claims.with_live_rules(template(kept).spec, template(live).spec).workspaces

    found = workspace.egress.to_json()

    assert (
        found | ({"hosts": [each["name"] for each in found["hosts"]]} if "hosts" in found else {}) == result
    )
    assert workspace.lockdown.allow_identity_token == (kept is None)
    assert (workspace.variables == trust.VARIABLES) == ("hosts" in result)


def test_a_credential_needs_an_admin_and_a_narrowing_steers():
    plain, keyed = (template({"hosts": [each]}).spec.to_json() for each in ({"name": "a.test"}, API))
    field = "spec.workspaces[0].lockdown.egress.hosts[0].credential"

    assert [
        authority.credential_field(*each)
        for each in (({}, plain), ({}, keyed), (keyed, plain), (keyed, keyed))
    ] == [None, field, field, None]
    assert authority.steering_field({"egress": {"hosts": []}}, {}) == "spec.egress"


@pytest.mark.parametrize(
    ("data", "key", "result"),
    [
        ({"token": b"abc\n"}, None, b"abc"),
        ({"a": b"1", "value": b"2"}, None, b"2"),
        ({"a": b"1", "b": b"2"}, "a", b"1"),
        ({"a": b"1", "b": b"2"}, None, "name one in the credential's `key`"),
        ({"a": b"1"}, "b", "has no key b"),
        ({"a": b"hush\r\nHost: evil"}, None, "one line of printable ASCII"),
        ({"a": b""}, None, "one line of printable ASCII"),
    ],
)
def test_a_secret_gives_one_value_or_a_remedy_without_it(data, key, result):
    rules = types.HostRules(
        hosts=(types.Host(name="a.test", credential=types.Credential(secret="s", key=key)),)
    )

    found = credentials.resolve(rules, {"s": data})

    assert (
        found.values == {"a.test": result} if isinstance(result, bytes) else result in found.faults["a.test"]
    )
    assert "hush" not in repr(found)
    assert "abc" not in repr(found)
    assert (
        credentials.resolve(types.HostRules(hosts=rules.hosts, only=()), {"s": data})
        == credentials.Resolved()
    )


def test_private_addresses_are_known_in_every_disguise():
    private = (
        "0.0.0.0 127.1.2.3 10.0.0.1 100.64.0.1 169.254.1.1 172.31.0.1 192.168.0.1 224.0.0.1 "
        "255.255.255.255 :: ::1 fe80::1 fd00::1 ff02::1 ::ffff:10.0.0.1 ::10.0.0.1 64:ff9b::a00:1 "
        "2002:a00:1:: 2001::f5ff:fffe"
    )
    public = "203.0.113.1 172.32.0.1 2001:db8::1 64:ff9b::cb00:7101"

    assert (
        " ".join(
            each for each in f"{private} {public}".split() if addresses.is_private(ipaddress.ip_address(each))
        )
        == private
    )


def test_a_name_that_passes_is_its_own_canonical_form():
    chance, passed = random.Random(20), 0
    for _ in range(20_000):
        raw = b"".join(
            chance.choices(
                [b"a", b"Z", b"1", b"0x", b".", b".", b"-", b"\0", b"\n", b"%", b" ", b"\xc4\xb0"],
                k=chance.randrange(6),
            )
        )
        if (name := host_names.canonical(raw)) is not None:
            passed += 1
            assert name.encode() == raw.lower().removesuffix(b".")
            assert host_names.canonical(name.encode()) == name
            assert name.isprintable()
            assert not name.replace(".", "").isdigit()
    assert passed > 1000


def test_a_path_that_passes_is_within_the_rule_for_any_server():
    host, chance, passed = Host.model_validate(API).to_rule(), random.Random(20), 0
    pieces = (
        "/",
        "/",
        "v1",
        "x",
        ".",
        "..",
        "%2e",
        "%2f",
        "%5c",
        "%25",
        "2e",
        "%",
        "\\",
        ";",
        "%3b",
        "%3f",
        "%00",
        "%c0%ae",
        "%20",
        "#",
    )
    for _ in range(20_000):
        path = chance.choice(("/", "/v1", "/v1/")) + "".join(chance.choices(pieces, k=chance.randrange(6)))
        if policy.request_refusal(host, "POST", path.encode(), ()) is None:
            passed += 1
            for _ in range(4):
                for reading in (
                    path,
                    path.replace("\\", "/"),
                    "/".join(each.partition(";")[0].strip() for each in path.split("/")),
                ):
                    assert (posixpath.normpath("/" + reading.lstrip("/")) + "/").startswith("/v1/"), path
                path = urllib.parse.unquote(path)
    assert passed > 1000
    with pytest.raises(request_paths.Ambiguous, match="longer than"):
        request_paths.readings(b"/v1" * 5000)
