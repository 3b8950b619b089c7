"""Telling a workspace's `command` that keeps crashing from one that has merely exited."""

import msgspec

# The launcher waits up to 8 s between starts, so a command that is quiet for longer has run for 10 s.
QUIET_SECONDS = 20
_FAILURES = 3
# No launcher is this quick. The workload can write to its pipe, and each exit is a write to the status.
_LEAST_SECONDS = 0.5


class Exits(msgspec.Struct, frozen=True, kw_only=True):
    """It is saved in the pod state, so it is a format. Times are in seconds since 1970."""

    count: int = 0
    last_code: int | None = None
    last_time: float = 0
    failures_in_a_row: int = 0

    def after(self, code: int, *, now: float) -> "Exits":
        if 0 <= now - self.last_time < _LEAST_SECONDS:
            return self
        earlier = self.failures_in_a_row if now - self.last_time < QUIET_SECONDS else 0
        return Exits(
            count=self.count + 1, last_code=code, last_time=now, failures_in_a_row=earlier + 1 if code else 0
        )

    def is_crashing(self, *, now: float) -> bool:
        return self.failures_in_a_row >= _FAILURES and now - self.last_time < QUIET_SECONDS
