import copy

import pytest
from cluster import support

from sandgate import access, entry, names, secrets, stamping, stamps
from sandgate.entry import Person, Sharing
from sandgate.models.sandbox import Sandbox
from sandgate.models.template import Workspace

BOB = Person("bob", ("ops",))
SHARED, PRIVATE = Sharing(owner="alice"), Sharing(owner="alice", mode="Private")


def test_invitations_count_only_in_collaborated_mode():
    assert Sharing(owner="alice", mode="Collaborated", groups=("ops",)).admits(BOB)
    assert not Sharing(owner="alice", mode="Collaborated", users=("ops",), groups=("bob",)).admits(BOB)
    assert not Sharing(owner="alice", mode="Private", users=("bob",), groups=("ops",)).admits(BOB)


def test_confirmation_does_not_cover_whom_the_same_change_shuts_out():
    confirmed = Sharing(owner="alice", mode="Private", confirmed="1")

    assert entry.remembered({BOB}, before=SHARED, after=confirmed) == {BOB}
    assert entry.remembered({BOB}, before=PRIVATE, after=PRIVATE) == {BOB}
    assert entry.remembered({BOB}, before=PRIVATE, after=confirmed) == set()


@pytest.mark.parametrize(
    ("stated", "allowed"),
    [
        ({}, secrets.Egress(cidrs=(), ports=None)),
        ({"ports": [443]}, secrets.Egress(cidrs=None, ports=(443,))),
        ({"cidrs": ["10.0.0.0/8"]}, secrets.Egress(cidrs=("10.0.0.0/8",), ports=None)),
        ({"cidrs": [], "ports": [443]}, secrets.Egress(cidrs=(), ports=(443,))),
    ],
)
def test_egress_with_one_list_leaves_the_other_open(stated, allowed):
    workspace = Workspace.model_validate({"name": "w", "lockdown": {"egress": stated}})

    assert access.lockdown(Sandbox.model_validate(support.sandbox()), workspace).egress == allowed


def test_secret_never_shows_its_value():
    assert "hunter2" not in repr([secrets.Secret(scope="shared", name="a", data={"value": b"hunter2"})])


def test_new_sandbox_cannot_arrive_unrestricted_or_confirmed():
    manifest = support.sandbox()
    manifest["metadata"]["annotations"] = {
        names.UNRESTRICTED_ANNOTATION: "dev",
        names.CONFIRMED_ANNOTATION: "1",
        "a": "b",
    }
    origin = stamps.Origin(creator="alice", groups=(), created="", labels={})

    made = stamping.created(manifest, origin, default_mode="Private")

    assert made["metadata"]["annotations"].keys() == {"a", stamps.ORIGIN}
    assert made["spec"]["access"] == {"mode": "Private"}


def test_edit_that_skipped_the_mutating_webhook_cannot_shed_the_withholding():
    old = support.sandbox(owner="alice")
    new = copy.deepcopy(old)
    new["spec"]["env"] = [{"name": "A"}]

    assert [each.field for each in stamping.tampering(new, old, user="bob")] == [
        "metadata.annotations[sandgate.dev/withheld]"
    ]
    assert list(stamping.tampering(stamping.carried_over(new, old, user="bob"), old, user="bob")) == []
