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

DURATION = 15
# The leader stops well before anyone else may start.
RENEW_DEADLINE = 10
RETRY = 2


class Lease:
    def __init__(self, client: api.Api, *, namespace: str, identity: str) -> None:
        self._client, self._namespace, self._identity = client, namespace, identity
        self._seen: tuple[str, float] = ("", 0.0)

    async def acquire(self) -> None:
        while not await self._attempt(self._identity):
            await asyncio.sleep(RETRY / 2)

    async def keep(self) -> None:
        """Return when the Lease may have been lost."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(RENEW_DEADLINE) as deadline:
                while True:
                    await asyncio.sleep(RETRY)
                    started = asyncio.get_running_loop().time()
                    if await self._attempt(self._identity):
                        deadline.reschedule(started + RENEW_DEADLINE)

    async def give_up(self) -> None:
        await self._attempt("")

    async def _attempt(self, holder: str) -> bool:
        now = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        spec = {"holderIdentity": holder, "leaseDurationSeconds": DURATION, "renewTime": now}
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
        if self._seen[0] != lease["metadata"]["resourceVersion"]:
            self._seen = lease["metadata"]["resourceVersion"], time.monotonic()
        expired = time.monotonic() - self._seen[1] > DURATION
        return expired or lease["spec"].get("holderIdentity") in (None, "", self._identity)
