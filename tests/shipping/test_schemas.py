"""schemas/, read by a validator that is not ours."""

import json

import jsonschema
import pytest
import referencing
import yaml
from cluster.support import ROOT, drive, mount, rules, sandbox

SCHEMAS = {path.name: json.loads(path.read_text()) for path in (ROOT / "schemas").iterdir()}


def faults(document, name="sandgate.json"):
    known = ((each, referencing.Resource.from_contents(schema)) for each, schema in SCHEMAS.items())
    validator = jsonschema.Draft7Validator(
        SCHEMAS[name], registry=referencing.Registry().with_resources(known)
    )
    return [each.message for each in validator.iter_errors(document)]


def test_they_are_valid_and_every_example_passes():
    for schema in SCHEMAS.values():
        jsonschema.Draft7Validator.check_schema(schema)
    files = (each for each in (ROOT / "examples").rglob("*.yaml") if each.parent.name != "values")
    documents = [each for path in files for each in yaml.safe_load_all(path.read_text())]

    assert len(documents) > 20
    assert [fault for each in documents for fault in faults(each)] == []


@pytest.mark.parametrize(
    ("manifest", "word"),
    [
        (drive(permisions=[]), "permisions"),
        (drive(permissions=[{"labels": {"oncall": True}}]), "not of type 'string'"),
        (drive(accessMode="RW"), "is not one of"),
        (sandbox(acess={}), "acess"),
        (sandbox("s", mount(acl=[])), "acl"),
        (sandbox("s", mount(acls=None)), "not of type 'array'"),
        (sandbox(labels={"version": 1.1}), "not of type 'string'"),
    ],
)
def test_a_slip_is_marked(manifest, word):
    (fault,) = faults(manifest)

    assert word in fault


def test_a_rules_file_has_its_own():
    assert faults(rules(rw="/workspace/**"), "acls.json") == []
    assert faults(rules(write="/workspace/**"), "acls.json") != []
