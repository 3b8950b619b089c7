"""A store that keeps count of what is asked of it."""

import collections
from collections.abc import Callable
from typing import Any

from sandgate_agent.store import stores


class Counted:
    def __init__(self, inner: stores.Store) -> None:
        self._inner = inner
        self.requests: collections.Counter[str] = collections.Counter()
        self.uploads: list[int] = []  # their sizes

    def __getattr__(self, method: str) -> Callable[..., Any]:
        def call(*arguments: Any, **named: Any) -> Any:
            if method in ("put", "create", "swap"):
                self.requests["PUT"] += 1
                self.uploads.append(len(arguments[1]))
            elif method != "close":
                self.requests["GET"] += 1
            return getattr(self._inner, method)(*arguments, **named)

        return call
