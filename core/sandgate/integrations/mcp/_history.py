"""A mark before each call that can change files, so that the model can take back one that went wrong."""

import asyncio
import logging
from collections.abc import Iterable

from sandgate import AsyncSandbox, Error, FileChange, NotFound, Undone
from sandgate.client._text import plain

logger = logging.getLogger("sandgate")

# A store that does not answer must not keep the tools from working.
_MARK_SECONDS = 5


class History:
    def __init__(self, box: AsyncSandbox) -> None:
        self._box = box
        self._marks: list[str] = []
        self._has_drives = any("drive" in each for each in box.document["spec"].get("mounts", ()))

    async def before_call(self) -> None:
        try:
            async with asyncio.timeout(_MARK_SECONDS):
                if self._has_drives and (taken := (await self._box.mark()).id) not in self._marks:
                    self._marks.append(taken)
        except (Error, TimeoutError) as error:
            # Or an undo of this call would take earlier ones back with it.
            self._marks.clear()
            logger.warning("this call cannot be undone by itself: %s", str(error) or "its mark took too long")

    async def undo(self, mark: str | None) -> Undone | None:
        """None if no call has anything left to take back."""
        if mark is not None or not self._has_drives:
            self._marks.clear()
            return await self._box.undo(mark)
        while self._marks:
            try:
                if (await self._box.undo(self._marks[-1], dry_run=True)).changes:
                    return await self._box.undo(self._marks[-1])
            except NotFound:
                break
            self._marks.pop()
        return None


def listed(changes: Iterable[FileChange]) -> bytes:
    lines = (f"{each.kind} {each.old_path + ' -> ' if each.old_path else ''}{each.path}" for each in changes)
    return "".join(f"{plain(each)}\n" for each in lines).encode()
