"""Checks of a Drive's data. They run in the background, because a large one would stall a reconcile."""

import asyncio
from collections.abc import Callable

from sandgate import names, storage
from sandgate.models.base import Json
from sandgate.models.drive import Verification
from sandgate.reasons import Blocked
from sandgate_operator.agents.link import AgentError
from sandgate_operator.kube.cache import Key, key_of
from sandgate_operator.runtime.context import Context

_MAX_FAULTS = 20
_RETRY_SECONDS = 5


class Verifier:
    """Runs at most two checks at a time, and calls `on_done` with the Drive when one ends."""

    def __init__(self, context: Context, *, on_done: Callable[[Key], None]) -> None:
        self._context, self._on_done = context, on_done
        self._jobs: dict[Key, tuple[tuple[str, str], asyncio.Task[Verification]]] = {}
        self._concurrency = asyncio.Semaphore(2)

    def result(self, item: Json, last: Verification | None) -> Verification | None:
        """The latest result. Starts a check if the annotation asks for one that has not been made."""
        key, token = key_of(item), item["metadata"].get("annotations", {}).get(names.VERIFY_ANNOTATION)
        if token is None or (last is not None and last.token == token):
            self.forget(key)
            return last
        wanted = item["metadata"]["uid"], token
        if key not in self._jobs or self._jobs[key][0] != wanted:
            self.forget(key)
            self._jobs[key] = wanted, asyncio.create_task(self._verify(key, token))
            self._jobs[key][1].add_done_callback(lambda _: self._on_done(key))
        job = self._jobs[key][1]
        return job.result() if job.done() else last

    def forget(self, key: Key) -> None:
        if key in self._jobs:
            self._jobs.pop(key)[1].cancel()

    async def _verify(self, key: Key, token: str) -> Verification:
        while True:
            try:
                async with self._concurrency:
                    verdict = await self._context.agents.ask_store(storage.Verify(*key))
            except (AgentError, Blocked):
                await asyncio.sleep(_RETRY_SECONDS)
            else:
                faults = [fault[:500] for fault in verdict.faults[:_MAX_FAULTS]]
                return Verification(token=token, files=verdict.files, bytes=verdict.bytes, faults=faults)
