"""When a node counts as lost, so that its pods and Drives go elsewhere."""

import datetime

from sandgate.models.base import Json

OUT_OF_SERVICE = "node.kubernetes.io/out-of-service"


def seconds_left(node: Json | None, *, patience: float, now: float) -> float | None:
    """None for a healthy node, and zero or less for a lost one. Fencing makes a wrong call safe."""
    if node is None or any(taint["key"] == OUT_OF_SERVICE for taint in node["spec"].get("taints", ())):
        return 0
    for condition in node["status"].get("conditions", ()):
        if condition["type"] == "Ready" and condition["status"] != "True":
            return (
                datetime.datetime.fromisoformat(condition["lastTransitionTime"]).timestamp() + patience - now
            )
    return None
