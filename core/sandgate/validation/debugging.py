"""What a debug container may not ask for: it gets no volumes, secrets or added privilege."""

from sandgate.models.base import Json

_FIELDS = {
    *("name", "image", "imagePullPolicy", "command", "args", "workingDir", "env", "resources"),
    *("stdin", "stdinOnce", "tty", "targetContainerName", "securityContext"),
    *("terminationMessagePath", "terminationMessagePolicy"),
}
_SECURITY_FIELDS = {
    *("allowPrivilegeEscalation", "capabilities", "seccompProfile", "readOnlyRootFilesystem"),
    *("runAsUser", "runAsGroup", "runAsNonRoot"),
}
_REMEDY = "use `kubectl debug --profile=restricted`"


def refusal(container: Json) -> str | None:
    """Only what is known to be harmless passes, since Kubernetes keeps adding fields."""
    security = container.get("securityContext", {})
    extra = [
        *sorted(container.keys() - _FIELDS),
        *(f"securityContext.{field}" for field in sorted(security.keys() - _SECURITY_FIELDS)),
        *("env.valueFrom" for variable in container.get("env", ()) if "valueFrom" in variable),
    ]
    if extra:
        return f"a debug container may not have {extra[0]}; {_REMEDY}"
    unprivileged = (
        security.get("allowPrivilegeEscalation") is False
        and security.get("capabilities") == {"drop": ["ALL"]}
        and security.get("seccompProfile") in (None, {"type": "RuntimeDefault"})
    )
    return None if unprivileged else f"a debug container must drop all privilege; {_REMEDY}"
