"""Exponential back-off between the attempts of a retry loop."""


def next_delay(previous: float, *, first: float, longest: float) -> float:
    """How long to wait after a failure. `previous` is 0 if the attempt before it succeeded."""
    return min(longest, max(first, 2 * previous))
