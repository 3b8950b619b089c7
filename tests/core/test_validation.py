import copy
import subprocess
import sys

import pytest
import refusals
from cluster import support
from cluster.support import drive, mount, sandbox, template
from hypothesis import given, settings
from hypothesis import strategies as st

from sandgate import crds, quantities
from sandgate.validation import drives, limits, policies, problems, sandboxes, shape, templates

KINDS = {kind.__name__: kind for kind in crds.KINDS}
CHECKS = {
    "SandboxTemplate": templates.check,
    "Drive": lambda each: drives.check(each, most_permissions=3),
    "DriveSnapshot": lambda each: (),
    "Sandbox": sandboxes.check,
    "SandboxPolicy": policies.check,
}


def warnings_of(manifest):
    kind = manifest["kind"]
    item = shape.parse(KINDS[kind], manifest)
    return [str(each) for each in problems.refuse_errors([*limits.check(item), *CHECKS[kind](item)])]


@pytest.mark.parametrize("case", refusals.CASES)
def test_forbidden_manifest_is_refused_with_field_and_remedy(case):
    manifest, field, remedy = refusals.CASES[case]

    with pytest.raises(problems.Invalid) as refusal:
        warnings_of(manifest)

    refusals.assert_explains(str(refusal.value), field, remedy)


@pytest.mark.parametrize(
    "manifest",
    [
        refusals.at("/a", "/ab", "/run/sandboxes", "/var/lib/other", "/" + "n" * 255),
        refusals.at(*(f"/m{n}" for n in range(32))),
        template(workspaces=[{"name": f"w{n}"} for n in range(8)]),
        refusals.files({"path": "/a", "mode": 0o755}, {"path": "/workspace/b", "mode": "600"}),
        drive(permissions=[{"labels": {"a": "b"}, "mode": "", "path": ""}], quota=1024),
        drive(permissions=[{"labels": {"sandgate.dev/owner": "a@b.example"}, "path": "/"}]),
        drive(permissions=[]),
        sandbox("s", mount(acls=support.rules(ro=[f"/workspace/{n}" for n in range(256)]))),
        sandbox("s", mount(acls=[]), access={"mode": "Shared"}),
    ],
)
def test_manifest_at_the_edge_is_accepted(manifest):
    assert warnings_of(manifest) == []


def test_permission_behind_a_wider_one_is_a_warning():
    rules = [{"labels": {"a": "1"}}, {"labels": {"a": "1", "b": "2"}, "mode": "read"}]

    assert [each.partition(":")[0] for each in warnings_of(drive(permissions=rules))] == [
        "spec.permissions[1]"
    ]
    assert warnings_of(drive(permissions=rules[::-1])) == []


def places(value, path=()):
    children = (
        value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    )
    for key, child in children:
        yield (*path, key)
        yield from places(child, (*path, key))


FULL = [
    refusals.workspace(
        env=[{"name": "A", "value": "b"}],
        ports=[{"containerPort": 80}],
        resources={"limits": {"cpu": 1}},
        system={"files": [{"path": "/a", "mode": "0644", "content": ""}]},
    ),
    drive(quota="1Gi", permissions=[{"labels": {"a": "b"}, "mode": "read", "path": "/a"}]),
    sandbox("s", mount(acls=support.rules(rw="/workspace/**")), access={"mode": "Shared"}),
]
ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(max_size=6),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=4), inner, max_size=2),
    max_leaves=4,
)


@settings(max_examples=400, derandomize=True, deadline=None)
@given(
    st.sampled_from([(each, place) for each in FULL for place in places(each["spec"], ("spec",))]), ANYTHING
)
def test_any_value_anywhere_is_accepted_or_explained(where, value):
    manifest = parent = copy.deepcopy(where[0])
    for key in where[1][:-1]:
        parent = parent[key]
    parent[where[1][-1]] = value

    try:
        said = warnings_of(manifest)
    except problems.Invalid as refusal:
        said = str(refusal).splitlines()

    assert all(line.startswith("spec") and ": " in line for line in said)


@pytest.mark.parametrize(
    ("text", "size"), [("20Gi", 20 << 30), ("1.5Ki", 1536), ("2k", 2000), ("3M", 3e6), (7, 7)]
)
def test_quantities_mean_what_they_do_in_kubernetes(text, size):
    assert quantities.to_bytes(text) == size


@pytest.mark.parametrize("text", ["0", "-1", "1K", "1m", "8Ei", "1 Gi", "", "١"])  # noqa: RUF001
def test_what_is_not_a_size_is_refused(text):
    with pytest.raises(ValueError, match=r"size|range"):
        quantities.to_bytes(text)


@pytest.mark.parametrize("kind", crds.KINDS)
def test_every_field_is_described_and_none_is_pruned(kind):
    def walk(node, path, in_spec):
        for name, child in node.get("properties", {}).items():
            assert child.get("description"), f"{path}.{name}"
            walk(child.get("items", child), f"{path}.{name}", in_spec)
        if in_spec and "properties" in node:
            assert node["x-kubernetes-preserve-unknown-fields"], path

    for part in ("spec", "status"):
        walk(crds.schema(kind)["properties"][part], part, part == "spec")


def test_generated_files_are_current():
    stale = subprocess.run([sys.executable, support.ROOT / "dev/generate", "--check"], capture_output=True)

    assert (stale.returncode, stale.stdout) == (0, b""), "run `make generate`"
