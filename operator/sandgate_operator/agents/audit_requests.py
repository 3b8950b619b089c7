"""What the operator asks agents about audit records."""

import asyncio
import contextlib
import dataclasses
import random
import time
from collections.abc import Collection
from typing import TypeVar

import aiohttp
import msgspec

from sandgate import audit
from sandgate_operator.agents.link import AgentError, AgentLink
from sandgate_operator.agents.links import AgentLinks

T = TypeVar("T")

_SETTLE_SECONDS = 3
# All attempts at one question. It must leave a request of the data API time to end in good order.
_READ_SECONDS = 20
# When another agent is asked as well, in case the first has lost the store.
_SECOND_OPINION_SECONDS = 4
_EXPIRE_SECONDS = 65


@dataclasses.dataclass(frozen=True)
class Horizon:
    """What all agents have said of one Scope."""

    now: int
    # The store has every record before this. Zero if that is not known of any time.
    through: int
    latest: int
    # Why it lags, by node.
    lagging: dict[str, str]

    @property
    def warning(self) -> str | None:
        for node, why in sorted(self.lagging.items()):
            return f"the latest records from node {node} are not in the store yet: {why}"
        return None


async def settle(agents: AgentLinks, scope: audit.Scope, *, hosts: Collection[str]) -> Horizon:
    """Any node may still have records of a Sandbox that has left it. Only `hosts` must answer."""

    async def ask(link: AgentLink) -> audit.Settled | None:
        try:
            return await _ask(link, "settle", scope, audit.Settled, seconds=_SETTLE_SECONDS)
        except AgentError:
            return None

    links = agents.connected()
    answers = zip(links, await asyncio.gather(*map(ask, links)), strict=True)
    heard = {link.node: answer for link, answer in answers if answer}
    silent = {node: "its agent does not answer" for node in hosts if node not in heard}
    return Horizon(
        now=max([time.time_ns() // 1000, *(each.now for each in heard.values())]),
        through=0 if silent else min((each.through for each in heard.values()), default=0),
        latest=max((each.latest for each in heard.values()), default=0),
        lagging=silent
        | {
            node: each.fault or "they are on their way"
            for node, each in heard.items()
            if each.through < each.now
        },
    )


async def read(agents: AgentLinks, asked: audit.Read, *, avoid: Collection[str]) -> audit.Page:
    return await _ask_any(agents, "read", asked, audit.Page, avoid=avoid)


async def owners(agents: AgentLinks, scope: audit.Scope, *, avoid: Collection[str]) -> set[str]:
    """The digests of the owners of all Sandboxes in the Scope that have records."""
    return await _ask_any(agents, "owners", scope, set[str], avoid=avoid)


async def expire(agents: AgentLinks) -> bool:
    """False if there is more to delete."""
    return await _ask(agents.any_with_store(), "expire", None, bool, seconds=_EXPIRE_SECONDS)


async def _ask_any(
    agents: AgentLinks, route: str, body: object, answer: type[T], *, avoid: Collection[str]
) -> T:
    first, *others = sorted(agents.with_store(), key=lambda link: (link.node in avoid, random.random()))
    attempts = [asyncio.create_task(_ask(first, route, body, answer, seconds=_READ_SECONDS))]
    try:
        await asyncio.wait(attempts, timeout=_SECOND_OPINION_SECONDS)
        if others and (not attempts[0].done() or attempts[0].exception()):
            seconds = _READ_SECONDS - _SECOND_OPINION_SECONDS
            attempts.append(asyncio.create_task(_ask(others[0], route, body, answer, seconds=seconds)))
        for attempt in asyncio.as_completed(attempts):
            with contextlib.suppress(AgentError):
                return await attempt
        return attempts[0].result()
    finally:
        for task in attempts:
            task.cancel()


async def _ask(link: AgentLink, route: str, body: object, answer: type[T], *, seconds: float) -> T:
    try:
        async with (
            asyncio.timeout(seconds),
            link.stream("POST", f"/v1/audit/{route}", body=msgspec.msgpack.encode(body)) as response,
        ):
            said = await response.read()
    except (aiohttp.ClientError, TimeoutError) as error:
        raise AgentError(f"the agent on {link.node}, or its store, did not answer: {error!r}") from error
    if not response.ok:
        raise AgentError(f"the agent on {link.node} says: {said.decode(errors='replace')}")
    return msgspec.msgpack.decode(said, type=answer)
