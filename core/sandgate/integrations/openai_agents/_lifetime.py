"""The Sandbox behind a session: finding or making it, and pausing or deleting it."""

import contextlib

from sandgate import AsyncClient, AsyncSandbox, InvalidArgument, NotFound
from sandgate.client._commands import entering
from sandgate.client._objects import handle
from sandgate.integrations import _fields
from sandgate.integrations.openai_agents import _state

_MANAGER = "openai-agents"


async def reattach(client: AsyncClient, state: _state.SandgateSandboxSessionState) -> AsyncSandbox | None:
    """The state's own Sandbox, running. None only if that is known to be gone."""
    if state.sandbox is None:
        return None
    if state.namespace != client.namespace:
        # Drives of the same names would be other data.
        raise InvalidArgument(f"the session was in namespace {state.namespace}; give a client of that one")
    with contextlib.suppress(NotFound):
        box = await client.sandboxes.get(state.sandbox)
        if box.uid == state.sandbox_uid and box.state != "Deleting":
            await box.resume()
            return box
    return None


async def create(client: AsyncClient, state: _state.SandgateSandboxSessionState) -> AsyncSandbox:
    fields = _fields.arguments(state.options, manager=_MANAGER)
    box = await client.sandboxes.create(handle.name_after("agent"), **fields)
    try:
        entering.workspace(box.document, state.options.workspace)
    except InvalidArgument:
        await box.delete(wait=False)
        raise
    state.namespace, state.sandbox, state.sandbox_uid = box.namespace, box.name, box.uid
    return box


async def is_awake(box: AsyncSandbox, state: _state.SandgateSandboxSessionState) -> bool:
    """One whose pod is being replaced counts, since calls wait for the next. This also updates the state."""
    try:
        await box.refresh()
    except NotFound:
        return False
    spec = box.document["spec"]
    state.options = _state.following(state.options, spec)
    return box.state != "Deleting" and not spec.get("paused")


async def release(box: AsyncSandbox, state: _state.SandgateSandboxSessionState, *, keep: bool) -> None:
    """Either way its Drives are then free, and have all that it wrote."""
    awake = await is_awake(box, state)
    if not keep:
        await box.delete()
    elif awake:
        await box.pause()
