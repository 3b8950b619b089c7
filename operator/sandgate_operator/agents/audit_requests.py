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
# The limit for all attempts at one read. It leaves a request of the data API time to end cleanly.
_READ_SECONDS = 20
# After this long a second agent is asked as well, in case the first cannot reach the store.
_HEDGE_AFTER_SECONDS = 4
_EXPIRE_SECONDS = 65


@dataclasses.dataclass(frozen=True)
class Coverage:
    """How completely the store has one Scope's records, according to all the agents."""

    now: int
    # The store has every record from before this time. It is zero if no such time is known.
    through: int
    latest: int
    # The nodes whose records are not all in the store, each with the reason.
    lagging: dict[str, str]

    @property
    def warning(self) -> str | None:
        for node, why in sorted(self.lagging.items()):
            return f"the latest records from node {node} are not in the store yet: {why}"
        return None


async def settle(agents: AgentLinks, scope: audit.Scope, *, hosts: Collection[str]) -> Coverage:
    """Ask every agent how far it has shipped the Scope's records. Only those on `hosts` must answer.

    All are asked because any node may still have records of a Sandbox that has left it.
    """

    async def ask(link: AgentLink) -> audit.Settled | None:
        try:
            return await _ask(link, "settle", scope, audit.Settled, seconds=_SETTLE_SECONDS)
        except AgentError:
            return None

    links = agents.connected()
    answers = zip(links, await asyncio.gather(*map(ask, links)), strict=True)
    answered = {link.node: answer for link, answer in answers if answer}
    silent = {node: "its agent does not answer" for node in hosts if node not in answered}
    return Coverage(
        now=max([time.time_ns() // 1000, *(each.now for each in answered.values())]),
        through=0 if silent else min((each.through for each in answered.values()), default=0),
        latest=max((each.latest for each in answered.values()), default=0),
        lagging=silent
        | {
            node: each.fault or "they are on their way"
            for node, each in answered.items()
            if each.through < each.now
        },
    )


async def read(agents: AgentLinks, asked: audit.Read, *, avoid: Collection[str]) -> audit.Page:
    return await _ask_any(agents, "read", asked, audit.Page, avoid=avoid)


async def owners(agents: AgentLinks, scope: audit.Scope, *, avoid: Collection[str]) -> set[str]:
    """The digests of the owners of all Sandboxes in the Scope that have records."""
    return await _ask_any(agents, "owners", scope, set[str], avoid=avoid)


async def expire(agents: AgentLinks) -> bool:
    """Have an agent delete expired records, and merge old ones. Return False if there is more to do."""
    asked = audit.Expire(merge=all(link.news.reads_merged_audit for link in agents.connected()))
    return await _ask(agents.any_with_store(), "expire", asked, bool, seconds=_EXPIRE_SECONDS)


async def _ask_any(
    agents: AgentLinks, route: str, body: object, answer: type[T], *, avoid: Collection[str]
) -> T:
    links = agents.with_store()
    # An older agent that comes back in the middle of a merge could miss records, or repeat them.
    links = [link for link in links if link.news.reads_merged_audit] or links
    first, *others = sorted(links, key=lambda link: (link.node in avoid, random.random()))
    attempts = [asyncio.create_task(_ask(first, route, body, answer, seconds=_READ_SECONDS))]
    try:
        await asyncio.wait(attempts, timeout=_HEDGE_AFTER_SECONDS)
        if others and (not attempts[0].done() or attempts[0].exception()):
            seconds = _READ_SECONDS - _HEDGE_AFTER_SECONDS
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
            content = await response.read()
    except (aiohttp.ClientError, TimeoutError) as error:
        raise AgentError(f"the agent on {link.node}, or its store, did not answer: {error!r}") from error
    if not response.ok:
        raise AgentError(f"the agent on {link.node} says: {content.decode(errors='replace')}")
    return msgspec.msgpack.decode(content, type=answer)
