"""The image ids that a container runtime reports."""

import re

# `kind load` and `ctr images import --digests` name an image like this, and no runtime can look that up.
_IMPORTED = re.compile(r"(.*/)?import-\d{4}-\d\d-\d\d@sha256:[0-9a-f]+")


def is_reference(image_id: str) -> bool:
    """Whether a pod can ask for the image by this id."""
    return not _IMPORTED.fullmatch(image_id)


def is_same(one: str, other: str) -> bool:
    """One image has another name on each day that it is imported."""
    return one.rpartition("@")[2] == other.rpartition("@")[2]
