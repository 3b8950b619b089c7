"""What the reconcilers and the webhooks share."""

import asyncio
import contextlib
import weakref
from collections.abc import AsyncIterator, Iterable

from sandgate_operator.agents.fleet import Fleet
from sandgate_operator.cluster.api import Api
from sandgate_operator.cluster.cache import Cache, Key
from sandgate_operator.settings import Settings
from sandgate_operator.trust.keyring import Trust


class Context:
    def __init__(self, settings: Settings, api: Api) -> None:
        self.settings = settings
        self.api = api
        self.cache = Cache()
        self.trust = Trust(api, namespace=settings.namespace)
        self.fleet = Fleet(self.trust.agent_context)
        self._locks: weakref.WeakValueDictionary[Key, asyncio.Lock] = weakref.WeakValueDictionary()

    @contextlib.asynccontextmanager
    async def holding(self, drives: Iterable[Key]) -> AsyncIterator[None]:
        """Keep a Drive from being handed on or trashed while a pod is being made for it."""
        async with contextlib.AsyncExitStack() as stack:
            for key in sorted(set(drives)):
                await stack.enter_async_context(self._locks.setdefault(key, asyncio.Lock()))
            yield
