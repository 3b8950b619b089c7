"""Admission, a copy of a Sandbox and the file API all ask the same of a protected label."""

import asyncio
import types

import pytest

from sandgate import checkpoints, entry, files
from sandgate.models.drive import Drive
from sandgate.validation import shape
from sandgate_operator.admission import policy
from sandgate_operator.admission.review import Review
from sandgate_operator.authorization import protected_labels, root_filesystems
from sandgate_operator.data_api.front_proxy import Caller
from sandgate_operator.drive_access import grants
from sandgate_operator.kube.cache import Cache

LABELS = {"team": "a"}


def resource(kind, name, spec):
    meta = {"namespace": "n", "name": name}
    return {"apiVersion": "sandgate.dev/v1alpha1", "kind": kind, "metadata": meta, "spec": spec}


class Api:
    def __init__(self, spec, usable):
        self._spec, self._usable = spec, usable

    async def find(self, *_):
        return self._spec and resource("SandboxPolicy", "default", self._spec)

    async def allows(self, user, verb, what, namespace, name=""):
        return (user["user"], verb, what, namespace, name) == ("bob", "use", "labels", "n", self._usable)


async def admission(client):
    review = Review(client, Cache(), {"namespace": "n", "userInfo": {"username": "bob"}})
    try:
        return next(map(entry.needs, await policy.unusable(review, LABELS)), None)
    except protected_labels.InvalidPolicy as error:
        return str(error)


async def copy(client):
    guard = checkpoints.Guard(
        sharing=entry.Sharing(owner="alice", mode="Shared"), restricted={}, labels=LABELS
    )
    return await root_filesystems.refusal(client, "n", {"user": "bob"}, [guard])


async def file_api(client):
    drive = shape.parse(
        Drive, resource("Drive", "d", {"owner": "alice", "permissions": [{"labels": LABELS}]})
    )
    try:
        await grants._grant(types.SimpleNamespace(api=client), drive, Caller("bob", (), {}).subject, "team=a")
    except files.Failure as error:
        return error.status()["message"]
    return None


@pytest.mark.parametrize("caller", [admission, copy, file_api])
@pytest.mark.parametrize(
    ("spec", "usable", "refusal"),
    [
        (None, None, None),
        ({"protectedLabels": ["tier"]}, None, None),
        ({"protectedLabels": ["team"]}, "team=a", None),
        ({"protectedLabels": ["team"]}, "team=b", "team=a is protected"),
        ({"protectedLables": ["team"]}, "team=a", "SandboxPolicy is not valid"),
        ({"protectedLabels": ["team=a"]}, "team=a", "SandboxPolicy is not valid"),
    ],
)
def test_label_needs_its_verb_and_a_valid_policy(caller, spec, usable, refusal):
    said = asyncio.run(caller(Api(spec, usable)))

    assert refusal in said if refusal else said is None
