"""The Lease that picks the one replica that reconciles."""

import asyncio
import contextlib
import datetime
import logging
import time

from sandgate.models.base import Json
from sandgate_operator.config import settings
from sandgate_operator.kube import api

logger = logging.getLogger(__name__)

DURATION_SECONDS = 15
# This is shorter than the duration, so the leader stops well before another replica may start.
RENEW_DEADLINE_SECONDS = 10
RETRY_SECONDS = 2


class Lease:
    """Leader election through a Kubernetes Lease."""

    def __init__(self, client: api.Api, *, namespace: str, identity: str) -> None:
        self._client, self._namespace, self._identity = client, namespace, identity
        self._last_change: tuple[str, float] = ("", 0.0)

    async def acquire(self) -> None:
        while not await self._try_write(self._identity):
            await asyncio.sleep(RETRY_SECONDS / 2)

    async def keep(self) -> None:
        """Renew the Lease, and return when it may have been lost."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(RENEW_DEADLINE_SECONDS) as deadline:
                while True:
                    await asyncio.sleep(RETRY_SECONDS)
                    started = asyncio.get_running_loop().time()
                    if await self._try_write(self._identity):
                        deadline.reschedule(started + RENEW_DEADLINE_SECONDS)

    async def give_up(self) -> None:
        await self._try_write("")

    async def _try_write(self, holder: str) -> bool:
        now = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        spec = {"holderIdentity": holder, "leaseDurationSeconds": DURATION_SECONDS, "renewTime": now}
        try:
            lease = await self._client.find(api.LEASES, self._namespace, settings.OPERATOR)
            if lease is None:
                meta = {"namespace": self._namespace, "name": settings.OPERATOR}
                await self._client.create(api.LEASES, {"metadata": meta, "spec": spec})
            elif self._available(lease):
                await self._client.replace(api.LEASES, lease | {"spec": spec})
            else:
                return False
        except api.ApiError as error:
            if error.code != 409:
                logger.warning("Cannot write the Lease: %s", error)
            return False
        return True

    def _available(self, lease: Json) -> bool:
        # Expiry is timed on our own clock, from when we saw the Lease change, so skew does no harm.
        if self._last_change[0] != lease["metadata"]["resourceVersion"]:
            self._last_change = lease["metadata"]["resourceVersion"], time.monotonic()
        expired = time.monotonic() - self._last_change[1] > DURATION_SECONDS
        return expired or lease["spec"].get("holderIdentity") in (None, "", self._identity)
