"""What a starting agent makes of the pods that the last one left."""

from collections.abc import Sequence

import msgspec

from sandgate import assignment
from sandgate_agent.node.host.context import Node
from sandgate_agent.node.pods import pod_state
from sandgate_agent.node.pods.pod import Descriptors, Pod
from sandgate_agent.system import syscalls


def pod(node: Node, uid: str, held: Sequence[int] | None) -> Pod:
    """One that goes on, or one that is lost. Raises OSError or ValueError if it is nobody's."""
    paths = node.layout.pod(uid)
    if held is None:
        why = (
            "its agent and its keeper stopped together"
            if syscalls.is_mounted(paths.mount)
            else "its node restarted"
        )
    else:
        try:
            descriptors = Descriptors(*held[: len(Descriptors._fields)])
            state = pod_state.recall(descriptors.memory)
        except (TypeError, ValueError) as error:
            why = f"its agent restarted, and could not read what the last one left ({error})"
        else:
            if state.store_url != node.drives.store_url:
                state.lost = state.lost or "lost its mounts when Sandgate was given another store"
            return Pod(node, state, descriptors)
    given = decode(paths.assignment.read_bytes())
    return Pod(node, pod_state.Pod(given=given, store_url="", lost=f"lost its mounts when {why}"))


def decode(text: bytes) -> assignment.Assignment:
    try:
        given = msgspec.json.decode(text, type=assignment.Assignment)
    except msgspec.DecodeError as error:
        raise ValueError(f"the Assignment cannot be read: {error}") from error
    if given.version != assignment.VERSION:
        raise ValueError(f"the Assignment has version {given.version}; upgrade the agent")
    return given
