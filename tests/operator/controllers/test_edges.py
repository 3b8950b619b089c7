"""A manifest at the edge of a field's range is refused by name, or passes every decision of a reconcile."""

import json

import edges
import msgspec
from cluster.support import template

from sandgate import assignment, claims, conditions, drive_lifecycle, moments, references, stamping, stamps
from sandgate.models.drive import Drive
from sandgate.models.sandbox import Sandbox, SandboxStatus
from sandgate.models.template import SandboxTemplate
from sandgate.validation import envelope, limits, offline, shape
from sandgate_agent.node.containers import launcher
from sandgate_operator.controllers.sandboxes import status
from sandgate_operator.pods import manifests

ORIGIN = stamps.Origin(creator="alice", groups=(), created="2030-01-01T00:00:00+00:00", labels={})
PLAIN = {"apiVersion": "sandgate.dev/v1alpha1", "kind": "Sandbox", "metadata": {"name": "s"}, "spec": {}}


def errors(manifest):
    (found,) = offline.check([manifest], namespace="team", most_permissions=32)
    return [each for each in found if not each.warning]


def admitted(manifest):
    return shape.parse(
        envelope.KINDS[manifest["kind"]], stamping.created(manifest, ORIGIN, default_mode="Shared")
    )


def run_sandbox(sandbox, spec):
    spec = stamps.TemplateCopy.of(spec).spec()
    placed = stamps.PlacedPod(name="p", uid="u", drives={})
    claim = claims.Stamped(sandbox, ORIGIN, spec, stamps.Placement(pod=placed, awake_since=2_000_000_000))
    terms = claims.terms(sandbox, spec, placed, drives={}, pod_variables={}, secrets_version="")
    assert msgspec.json.decode(msgspec.json.encode(terms), type=assignment.Terms) == terms
    for workspace in terms.workspaces:
        launcher.environment_script(workspace), launcher.command_script(workspace)
        strings = [*workspace.command, *(f"{name}={value}" for name, value in workspace.env.items())]
        assert all(len(each.encode()) < 128 << 10 for each in strings), "Linux would not start it"
    json.dumps(
        manifests.with_node_affinity(manifests.spec(spec, default_image="image", nodes={}), node="node")
    )
    _, findings = status.describe(status.Observed(claim=claim, placement=claim.placement), SandboxStatus())
    return conditions.merge([], findings, generation=1, now=moments.text(0))


def decide(manifest):
    item = admitted(manifest)
    references.source_of(manifest)
    if isinstance(item, SandboxTemplate):
        assert run_sandbox(admitted(PLAIN), item.spec)
    elif isinstance(item, Sandbox):
        assert run_sandbox(item, admitted(template()).spec)
    elif isinstance(item, Drive):
        msgspec.json.encode(claims.permissions_of(item.spec))
        assert drive_lifecycle.with_usage(item.status, {}, None, []).readers == 0


def judge(cases):
    accepted = refused = 0
    for manifest, path in cases:
        if found := errors(manifest):
            refused += 1
            # A mount names its workspaces, so a fault in one can show in the other.
            parts = {path[0], *(["volumeMounts"] if path[0] == "workspaces" else [])}
            assert any(each.field.startswith(f"spec.{part}") for each in found for part in parts), (
                path,
                found,
            )
        else:
            accepted += 1
            decide(manifest)
    return accepted, refused


def test_the_full_manifests_are_valid_and_have_every_field():
    def declared(schema, path=()):
        for key, inner in schema.get("properties", {}).items():
            yield (*path, key)
            yield from declared(inner, (*path, key))
        if "items" in schema:
            yield from declared(schema["items"], (*path, 0))

    for kind, schema in edges.SCHEMAS.items():
        specs = [spec for each, spec in edges.FULL if each == kind]
        assert set(declared(schema)) <= {path for spec in specs for path, _, _ in edges.fields(spec, schema)}
        assert [errors(edges._manifest(kind, spec)) for spec in specs] == [[]] * len(specs)


def test_each_edge_of_each_field():
    accepted, refused = judge(edges.single())

    assert min(accepted, refused) > 300


def test_several_edges_at_once():
    accepted, refused = judge(edges.combined(seed=16, count=300, accepts=lambda each: not errors(each)))

    assert min(accepted, refused) > 50


def test_an_object_that_was_stored_past_a_limit_can_be_edited_but_not_made_worse():
    def sandbox(count, **more):
        return admitted(PLAIN | {"spec": {"env": [{"name": f"V{n}"} for n in range(count)]} | more})

    stored = sandbox(2000)

    assert "limit is 1,024" in str(*limits.check(stored))
    assert limits.check(sandbox(2000, paused=True), stored) == []
    assert [each.field for each in limits.check(sandbox(2001), stored)] == ["spec.env"]
