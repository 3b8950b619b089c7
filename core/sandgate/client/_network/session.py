"""Running a workspace's `session` program, which stands in for an sshd."""

import dataclasses
from collections.abc import Mapping

from sandgate import commands, names
from sandgate.client._commands import inputs, request, results
from sandgate.client._commands.execution import Execution
from sandgate.client._commands.results import Event, Kept
from sandgate.client._objects.resource import Resource
from sandgate.client._text import Text
from sandgate.client.errors import Error, Forbidden

_NOT_FOUND = 127


@dataclasses.dataclass(frozen=True)
class Session:
    sandbox: Resource
    workspace: str | None

    def execution(
        self,
        *words: Text,
        input: inputs.Input | None = None,
        env: Mapping[str, Text] | None = None,
        label: str = commands.FORWARD_LABEL,
    ) -> Execution:
        start = request.build([names.SESSION_PROGRAM, *words], cwd="/", env=env, label=label)
        return Execution(self.sandbox, self.workspace, start, input)

    async def begin(self, purpose: str) -> None:
        """Raise a refusal now, where it would later look like a connection that closes."""
        if (await self.execution("begin", purpose).run(Kept(0))).exit_code == _NOT_FOUND:
            raise Error(
                f"the pod of sandbox/{self.sandbox.name} is older than SSH and forwards; pause and resume it",
                reason="PodOutdated",
            )


def whole(event: Event) -> commands.Output:
    """A stream of a protocol must end at a gap."""
    if isinstance(event, commands.Cut):
        raise Error("part of the stream was dropped on its way; connect again", reason="OutputCut")
    return event


def exit_code(status: commands.Command) -> int:
    if status.ending == "ShutOut":
        raise Forbidden("you may no longer enter this Sandbox; ask its owner for access", code=403)
    if status.exit_code is None:
        why = results.ENDINGS[status.ending or "Lost"]
        raise Error(f"the session {why}; see `sandgate status`", reason=status.ending)
    return status.exit_code
