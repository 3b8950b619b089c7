"""Path rules as they travel from the operator to a worker."""

from typing import Literal

import msgspec

Access = Literal["rw", "ro", "deny"]

MAX_RULES = 256
MAX_PATTERN_BYTES = 1024


class Rule(msgspec.Struct, frozen=True):
    path: str
    access: Access


class Layer(msgspec.Struct, frozen=True):
    """One author's rules for a mount. An author who wrote no `acls` has no layer at all."""

    name: str
    rules: tuple[Rule, ...]
