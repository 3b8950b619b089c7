"""`sandgate check`."""

import json
import pathlib

import pytest
import refusals
import yaml
from cluster import support
from cluster.support import drive, manifest, mount, rules, sandbox, template
from typer.testing import CliRunner

from sandgate_cli import main

HEAD = "apiVersion: sandgate.dev/v1alpha1\nkind: Sandbox\nmetadata:\n  name: s\n"
MOUNT = f"{HEAD}spec:\n  mounts:\n  - mountPoint: /workspace\n    drive: d\n"
OTHER = "apiVersion: v1\nkind: ConfigMap\nmetadata: {name: c}\n"
MISSPELT = f"# Café\n{MOUNT}    acl: []\n"


def invoke(*words, stdin=None):
    return CliRunner().invoke(main.app, ["check", *words], input=stdin, catch_exceptions=False)


@pytest.fixture
def check(tmp_path, monkeypatch):
    """Takes a file's content or manifests, and returns the lines printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("KUBECONFIG", "nowhere")

    def run(*content, options=()):
        data = yaml.safe_dump_all(content) if isinstance(content[0], dict) else content[0]
        pathlib.Path("f.yaml").write_bytes(data.encode() if isinstance(data, str) else data)
        done = invoke("f.yaml", *options)
        lines = done.stdout.splitlines()
        assert done.exit_code == any(": warning: " not in line for line in lines), done.output
        return lines

    return run


@pytest.mark.parametrize("case", refusals.CASES)
def test_what_admission_refuses_is_a_fault(check, case):
    refused, field, remedy = refusals.CASES[case]

    faults = [line for line in check(refused) if ": warning: " not in line]

    refusals.assert_explains("\n".join(faults), field, remedy)


def test_the_examples_are_clean():
    done = invoke(str(support.ROOT / "examples"), "--strict")

    assert (done.exit_code, done.stdout) == (0, "")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_files_are_read_as_people_save_them(check, encoding, newline):
    content = f"---\n---\n{OTHER}---\n{MISSPELT}---\n".replace("\n", newline).encode(encoding)

    assert check(content) == ["f.yaml:16: spec.mounts[0].acl: unknown field; did you mean 'acls'?"]


@pytest.mark.parametrize(
    ("content", "line", "remedy"),
    [
        (f"{MOUNT}    acls: []\n    acls: []", 10, "'acls' is repeated from line 9"),
        (OTHER + HEAD, 4, "start a new manifest with ---"),
        (f"{HEAD}---\nspec: {{}}", 6, "remove a stray ---"),
        (HEAD.replace("Sandbox", "Sandbx"), 2, "did you mean 'Sandbox'"),
        (HEAD.replace("Sandbox", "sandbox"), 2, "did you mean 'Sandbox'"),
        (HEAD.replace("kind", "Kind"), 2, "did you mean 'kind'"),
        (HEAD.replace("apiVersion", "apiversion"), 1, "did you mean 'apiVersion'"),
        *(
            (HEAD.replace("sandgate.dev/v1alpha1", version), 1, "write sandgate.dev/v1alpha1")
            for version in ("sandgate.dev/v1", "sandgate.io/v1alpha1", "sangate.dev/v1alpha1", "v1", "")
        ),
        ("apiVersion: v1\nkind: list\nitems:\n- {kind: Drive}", 4, "write sandgate.dev/v1alpha1"),
        ("apiVersion: v1\nkind: List\nitmes: []", 1, "no `items`"),
        (f"{HEAD}  lables: {{a: b}}", 5, "did you mean 'labels'"),
        (HEAD.replace("name: s", "name: My_Box"), 4, "lower-case"),
        (HEAD.replace("  name: s\n", ""), 3, "metadata.name: is required"),
        (f"{HEAD}  labels:\n    a: b\n    sandgate.dev/owner: me", 7, "only Sandgate sets"),
        (f"{HEAD}  labels:\n    a: b c", 6, "not a label value"),
        *(
            (f"{HEAD}  labels:\n    a: b\n    x.io/on-call: {value}", 7, "put the value in quotes")
            for value in ("true", "no", "y", "Off", "7", "1.10", "1e3", "0o7", "089")
        ),
        (f"{MOUNT}    acls:\n    - access: deny\n      path: **/.env", 11, "put the value in double quotes"),
        (f"{MOUNT}    acls:\n    - access: deny\n      path: !/workspace/a", 11, "a leading ! as a tag"),
        (f"{MOUNT}    acls:\n    - access: deny\n      path: /etc", 11, "start it with /workspace/"),
        (f"{MOUNT}    acls:\n", 9, "write []"),
        (f'{HEAD}spec:\n  "\\e[2J\\n": 1', 6, "unknown field"),
        (f"{HEAD}spec: &a {{env: *a}}", 1, "refers to itself"),
        (
            "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60)),
            1,
            "too large",
        ),
    ],
)
def test_a_slip_gets_its_line_and_the_remedy(check, content, line, remedy):
    said = check(content)

    assert [each for each in said if each.startswith(f"f.yaml:{line}: ") and remedy in each], said
    assert all(each.isprintable() and each.startswith("f.yaml:") for each in said)


@pytest.mark.parametrize(
    "content",
    [
        f"{HEAD}  labels: {{day: 2026-01-05, at: '1', v: 1.2.3}}\n  annotations: {{at: 1:30}}",
        f"{HEAD}  creationTimestamp: null\n  labels:\nspec:\n  env:\nstatus: {{whatever: 1}}",
        f"{HEAD}spec:\n  paused:\tn\t# a tab\n  env:\n  - &a {{name: A, value: b}}\n  - {{<<: *a, name: B}}",
        "apiVersion: agents.x-k8s.io/v1alpha1\nkind: Sandbox\nspec: {podTemplate: {}}",
    ],
)
def test_what_kubectl_would_apply_passes(check, content):
    assert check(content) == []


def test_json_and_lists_are_read(check):
    good = sandbox(env=[{"name": "A", "value": "\N{GRINNING FACE}"}])
    listed = {"apiVersion": "v1", "kind": "List", "items": [yaml.safe_load(OTHER), drive(quota="1GB")]}
    content = f"{json.dumps(good)}\n" + json.dumps(listed, indent="\t")

    (said,) = check(content)

    line = content[: content.index("1GB")].count("\n") + 1
    assert said.startswith(f"f.yaml:{line}: spec.quota: ")


def elsewhere(item):
    return item | {"metadata": item["metadata"] | {"namespace": "other"}}


@pytest.mark.parametrize(
    ("manifests", "words"),
    [
        ([sandbox("s", mount(at="/w")), template()], "use /workspace or /data"),
        ([sandbox("s", mount(at="/w"), template="default")], "template default does not declare"),
        ([sandbox("s", mount()), template(), drive(accessMode="ROX")], "mount it at a readOnly path"),
        ([sandbox("s", mount()), drive(accessMode="RWX")], "never mounted"),
        (
            [sandbox("s", mount()), template(), refusals.permission()],
            "warning: spec.mounts[0].drive: No rule",
        ),
        ([sandbox(), sandbox("f", source={"sandbox": "s"}, template="u")], "its source's template, t"),
        (
            [
                template(),
                sandbox(),
                manifest("Sandbox", "f", {"source": {"sandbox": "s"}, "mounts": [mount(at="/w")]}),
            ],
            "template t does not",
        ),
        (
            [drive(restore={"snapshot": "snap", "token": "1"}), support.snapshot(of="e")],
            "snapshot of Drive e",
        ),
        ([sandbox("s", mount(acls=rules(deny="/workspace/a", rw="/workspace/a/b")))], "never take effect"),
        ([drive(), drive()], "warning: metadata.name: this Drive is given before"),
        ([drive(permissions=None)], "warning: spec.permissions: is empty"),
        ([sandbox("s", mount(at="/w")), elsewhere(template())], None),
        ([sandbox("s", mount()), template(), refusals.permission(labels={"sandgate.dev/owner": "al"})], None),
    ],
)
def test_manifests_are_checked_against_each_other(check, manifests, words):
    # Both a Drive that is RWX and the Sandbox that names it are told so.
    assert [words in line for line in check(*manifests)] == [True] * (
        bool(words) + (words == "never mounted")
    )


def test_options_describe_the_installation(check):
    assert check(refusals.CASES["four permissions"][0], options=["--max-permissions", "4"]) == []
    assert check(sandbox("s", mount(at="/w")), elsewhere(template()), options=["-n", "other"])
    assert invoke("-", "--strict", stdin=json.dumps(drive(permissions=None))).exit_code == 1


def test_directories_and_standard_input_are_checked_together(check, tmp_path):
    files = {
        "a/t.yml": yaml.safe_dump(template()),
        "a/values.yaml": "replicas: 2",
        "a/.git/x.yaml": "*",
        "a/x.md": "*",
    }
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(content)

    done = invoke("a", "-", "typo.yaml", "-o", "json", stdin=json.dumps(sandbox("s", mount(at="/w"))))

    report = json.loads(done.stdout)
    assert (done.exit_code, report["checked"]) == (1, 2)
    assert [(each["file"], each["field"]) for each in report["findings"]] == [
        ("<stdin>", "spec.mounts[0].mountPoint"),
        ("typo.yaml", None),
    ]


def test_nothing_to_check_is_no_success():
    done = invoke("-", stdin="# the generator failed\n")

    assert (done.exit_code, "no manifests" in done.stderr) == (1, True)
