"""SandboxPolicy: an organisation's defaults and protected labels."""

from pydantic import Field

from sandgate import names
from sandgate.entry import Mode
from sandgate.models.base import Model, Resource, Status

NAME = names.POLICY_NAME


class PolicySpec(Model):
    default_access_mode: Mode = "Shared"
    """The `access.mode` of a new Sandbox that states none."""
    protected_labels: list[str] = Field(default_factory=list)
    """Label keys that need the verb `use` on the resource `labels` named `key=value`: to create a
    Sandbox with that label, to edit its `env` or `acls`, and to enter it in Shared mode."""


class SandboxPolicy(Resource):
    """A namespace's defaults and protected labels. It must be named `default`."""

    plural = "sandboxpolicies"
    short_name = "sgp"

    spec: PolicySpec = Field(default_factory=PolicySpec)
    """It applies to each request as it is made."""
    status: Status = Field(default_factory=Status)
    """What the operator last saw."""
