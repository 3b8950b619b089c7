"""Points in time, as Kubernetes writes them."""

import datetime

# The end of the year 9999. A later moment has no such form.
_LAST = 253402300799


def text(seconds: float) -> str:
    return datetime.datetime.fromtimestamp(min(seconds, _LAST), datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
