"""Path rules as they travel from the operator to a worker."""

from typing import Any, Literal

import msgspec

Access = Literal["rw", "ro", "deny", "hidden"]

# Each glob of an `except` counts as a rule.
MAX_RULES = 256
MAX_PATTERN_BYTES = 1024


class Rule(msgspec.Struct, frozen=True, omit_defaults=True):
    path: str
    access: Access
    # Globs for what a deny does not cover.
    exceptions: tuple[str, ...] = msgspec.field(default=(), name="except")

    @property
    def denies(self) -> bool:
        return self.access in ("deny", "hidden")

    @property
    def globs(self) -> str:
        """For people."""
        return " except ".join((self.path, *self.exceptions))

    def to_json(self) -> dict[str, Any]:
        more = {"except": list(self.exceptions)} if self.exceptions else {}
        return {"path": self.path, "access": self.access, **more}


class Layer(msgspec.Struct, frozen=True):
    """One author's rules for a mount. An author who wrote no `acls` has no layer at all."""

    name: str
    rules: tuple[Rule, ...]
