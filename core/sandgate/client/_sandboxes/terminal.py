"""A shell on a terminal, which is hung up when its client goes."""

import asyncio
import contextlib
import secrets
from collections.abc import AsyncIterable, AsyncIterator, Callable, Mapping, Sequence

from sandgate import names
from sandgate.client import _tasks
from sandgate.client._commands.results import Kept, Output
from sandgate.client._network.session import Session
from sandgate.client._sandboxes import exec
from sandgate.client.errors import Error, Unreachable

_LARGEST = 0xFFFF
_HANG_UP_SECONDS = 5
_KILLED = 137


class Terminal:
    def __init__(self, session: Session) -> None:
        self._session, self._id = session, secrets.token_hex(8)
        self._sizes: asyncio.Queue[tuple[int, int]] = asyncio.Queue()

    def resize(self, columns: int, lines: int) -> None:
        self._sizes.put_nowait((min(columns, _LARGEST) or 80, min(lines, _LARGEST) or 24))

    async def run(
        self,
        script: Sequence[str],
        env: Mapping[str, str],
        *,
        keys: AsyncIterable[bytes],
        show: Callable[[Output], object],
    ) -> int:
        """`env` is audited, as arguments are."""
        variables = [f"{name}={value}" for name, value in {**env, "SANDGATE_TERMINAL": self._id}.items()]
        try:
            code = await exec.run(
                self._session.sandbox,
                self._session.workspace,
                [names.SESSION_PROGRAM, "terminal", *variables, "--", *script],
                input=_endless(keys),
                on_output=show,
                sizes=self._each_size(),
                wait=True,
            )
        except Unreachable:
            await self._hang_up()
            raise
        except asyncio.CancelledError:
            await _tasks.clean_up(self._hang_up_quietly(), what="hang up", seconds=_HANG_UP_SECONDS)
            raise
        if code == _KILLED:
            await self._hang_up()
        return code

    async def _hang_up(self) -> None:
        """Someone who is shut out sees only that their shell has gone. This raises the refusal."""
        await self._session.execution("hang-up", self._id).run(Kept(0))

    async def _hang_up_quietly(self) -> None:
        with contextlib.suppress(Error):  # it has gone with its pod, or with the right to enter
            await self._hang_up()

    async def _each_size(self) -> AsyncIterator[tuple[int, int]]:
        while True:
            yield await self._sizes.get()


async def _endless(keys: AsyncIterable[bytes]) -> AsyncIterator[bytes]:
    """A terminal has no end of input, and the runtime would stop its output at one."""
    async for piece in keys:
        yield piece
    await asyncio.Event().wait()
