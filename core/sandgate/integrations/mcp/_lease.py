"""The expiry that deletes a server's Sandbox if the server is killed before it can."""

import asyncio
import logging
import time

from sandgate import AsyncSandbox, Error, NotFound

logger = logging.getLogger(__name__)

SECONDS = 3600
_RENEWALS = 12


async def renew(box: AsyncSandbox, *, created: float, seconds: float = SECONDS) -> None:
    """Keep the deletion that far ahead, until this is cancelled."""
    while True:
        await asyncio.sleep(seconds / _RENEWALS)
        # The expiry counts from the Sandbox's creation. The wall clock also runs while a laptop sleeps.
        age = max(0.0, time.time() - created)
        try:
            await box.refresh()
            pause_after = box.document["spec"].get("expiry", {}).get("pauseAfter")
            await box.set_expiry(pause_after=pause_after, delete_after=duration(age + seconds))
        except NotFound:
            return
        except Error as error:
            logger.warning("could not put off the expiry of sandbox/%s: %s", box.name, error)


def duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes}m{rest}s"
