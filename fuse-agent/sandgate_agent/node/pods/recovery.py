"""How a starting agent picks up the pods that the previous agent left."""

from collections.abc import Sequence

import msgspec

from sandgate import assignment
from sandgate_agent.node.host.context import NodeContext
from sandgate_agent.node.pods import pod_state
from sandgate_agent.node.pods.lifecycle import Descriptors
from sandgate_agent.node.pods.pod import Pod
from sandgate_agent.system import syscalls


def recover_pod(node: NodeContext, uid: str, held: Sequence[int] | None) -> Pod:
    """The pod of a directory that was left. It is lost unless the keeper `held` its descriptors.

    Raises OSError or ValueError if the directory does not say whose it is.
    """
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
            state = pod_state.load(descriptors.pod_state)
        except (TypeError, ValueError) as error:
            why = f"its agent restarted, and could not read what the last one left ({error})"
        else:
            if state.store_url != node.store_service.store_url:
                state.lost = state.lost or "lost its mounts when Sandgate was given another store"
            return Pod(node, state, descriptors)
    assigned = decode_assignment(paths.assignment.read_bytes())
    return Pod(node, pod_state.PodState(assigned=assigned, store_url="", lost=f"lost its mounts when {why}"))


def decode_assignment(text: bytes) -> assignment.Assignment:
    try:
        assigned = msgspec.json.decode(text, type=assignment.Assignment)
    except msgspec.DecodeError as error:
        raise ValueError(f"the Assignment cannot be read: {error}") from error
    if assigned.version != assignment.VERSION:
        raise ValueError(f"the Assignment has version {assigned.version}; upgrade the agent")
    return assigned
