"""Creating, resuming and deleting sessions."""

import uuid

from agents.sandbox.manifest import Manifest
from agents.sandbox.session import (
    BaseSandboxClient,
    Dependencies,
    Instrumentation,
    SandboxSession,
    SandboxSessionState,
)
from agents.sandbox.snapshot import SnapshotBase, SnapshotSpec, resolve_snapshot

from sandgate import AsyncClient, Client, InvalidArgument
from sandgate.integrations.openai_agents._session import Session
from sandgate.integrations.openai_agents._state import (
    SandgateSandboxClientOptions,
    SandgateSandboxSessionState,
)


class SandgateSandboxClient(BaseSandboxClient[SandgateSandboxClientOptions | None]):
    """Gives each session a Sandbox of its own.

    `client` stays the caller's to close. Without it, each session connects as the kubeconfig says.
    """

    backend_id = "sandgate"
    supports_default_options = True

    def __init__(
        self,
        client: AsyncClient | Client | None = None,
        *,
        instrumentation: Instrumentation | None = None,
        dependencies: Dependencies | None = None,
    ) -> None:
        self._client = client.as_async() if isinstance(client, Client) else client
        self._instrumentation, self._dependencies = instrumentation, dependencies

    async def create(
        self,
        *,
        snapshot: SnapshotSpec | SnapshotBase | None = None,
        manifest: Manifest | None = None,
        options: SandgateSandboxClientOptions | None = None,
    ) -> SandboxSession:
        options, session_id = options or SandgateSandboxClientOptions(), uuid.uuid4()
        if not isinstance(options, SandgateSandboxClientOptions):
            raise InvalidArgument(f"options is a {type(options).__name__}; give SandgateSandboxClientOptions")
        state = SandgateSandboxSessionState(
            session_id=session_id,
            manifest=self._validate_manifest_for_create(manifest or Manifest()),
            snapshot=resolve_snapshot(snapshot, str(session_id)),
            exposed_ports=options.exposed_ports,
            options=options,
        )
        return await self._open(state)

    async def resume(self, state: SandboxSessionState) -> SandboxSession:
        """In the same Sandbox if that still exists, or else in a new one with its Drives and rules."""
        if not isinstance(state, SandgateSandboxSessionState):
            raise InvalidArgument(f"the state is that of a {state.type} session; resume it with that client")
        state.assert_path_grants_rebound()
        return await self._open(state)

    async def delete(self, session: SandboxSession) -> SandboxSession:
        """The runner calls this after every run, so it too only pauses a Sandbox with `pause_on_exit`."""
        if not isinstance(session._inner, Session):
            raise InvalidArgument("the session is another client's; delete it with that one")
        await session._inner.shutdown()
        return session

    def deserialize_session_state(self, payload: dict[str, object]) -> SandboxSessionState:
        return self._deserialize_session_state_payload(payload, SandgateSandboxSessionState)

    async def _open(self, state: SandgateSandboxSessionState) -> SandboxSession:
        session = Session(state, self._client)
        await session.attach()
        return self._wrap_session(session, instrumentation=self._instrumentation)
