"""Writing what the operator has seen to the audit log, through any agent that reaches the store."""

import asyncio
import contextlib
import logging
from collections.abc import Sequence

import msgspec

from sandgate import audit
from sandgate.reasons import Blocked
from sandgate_operator.agents.link import AgentError
from sandgate_operator.agents.links import AgentLinks

logger = logging.getLogger(__name__)

# A webhook has ten seconds in all.
_ATTEMPT_SECONDS = 2
_RETRY_SECONDS, _RETRIES, _MAX_WAITING = 5, 120, 1000

_waiting: set[asyncio.Task[None]] = set()


async def record(agents: AgentLinks, entries: Sequence[audit.Entry]) -> None:
    """Never raises: people must be able to manage their objects while the agents are down."""
    if entries and not await _attempt(agents, entries):
        logger.warning(
            "No agent has taken these audit records yet: %s", msgspec.json.encode(entries).decode()
        )
        later(agents, entries, delay=_RETRY_SECONDS)


def later(agents: AgentLinks, entries: Sequence[audit.Entry], *, delay: float = 0) -> None:
    """Keep trying for ten minutes."""

    async def keep_trying() -> None:
        for attempt in range(_RETRIES):
            await asyncio.sleep(_RETRY_SECONDS if attempt else delay)
            if await _attempt(agents, entries):
                return
        logger.error("No agent took these audit records: %s", msgspec.json.encode(entries).decode())

    if len(_waiting) < _MAX_WAITING:
        _waiting.add(task := asyncio.create_task(keep_trying()))
        task.add_done_callback(_waiting.discard)
    elif not delay:
        logger.error("No agent took these audit records: %s", msgspec.json.encode(entries).decode())


async def _attempt(agents: AgentLinks, entries: Sequence[audit.Entry]) -> bool:
    with contextlib.suppress(Blocked):
        for link in agents.with_store()[:2]:
            with contextlib.suppress(AgentError, TimeoutError):
                await asyncio.wait_for(link.append_records(entries), _ATTEMPT_SECONDS)
                return True
    return False
