"""What a SandboxTemplate may not say."""

from collections.abc import Iterator

from sandgate import names, paths, stamps
from sandgate.models.template import SandboxTemplate, TemplateSpec, Workspace, permission_bits
from sandgate.validation import hosts, problems
from sandgate.validation.problems import Problem

_SCRIPTS = "/etc/sandbox.d/setup", "/etc/sandbox.d/teardown"
_LAST_MAPPED_ID = 65535


def check(template: SandboxTemplate) -> Iterator[Problem]:
    spec = template.spec
    yield from problems.in_name(template.metadata.name)
    yield from problems.repeats(
        (each.name for each in spec.workspaces), "spec.workspaces[{}].name", "rename one"
    )
    for index, workspace in enumerate(spec.workspaces):
        yield from _in_workspace(workspace, f"spec.workspaces[{index}]", spec)
    yield from problems.repeats(
        (each.name for each in spec.volume_mounts), "spec.volumeMounts[{}].name", "rename one"
    )
    for index in range(len(spec.volume_mounts)):
        yield from _in_mount(spec, index)
    if len(stamps.TemplateCopy.of(spec).packed) > stamps.MAX_TEMPLATE_BYTES:
        limit = stamps.MAX_TEMPLATE_BYTES >> 10
        yield Problem("spec", f"is over {limit} KiB when compressed; move large files into the image")


def _in_workspace(workspace: Workspace, field: str, spec: TemplateSpec) -> Iterator[Problem]:
    yield from problems.in_env(workspace.env, f"{field}.env")
    yield from hosts.in_workspace(workspace, field)
    if workspace.command and not workspace.command[0]:
        yield Problem(f"{field}.command[0]", "is empty; name the program to run")
    if spec.pod.host_users is False and (workspace.run_as_user or 0) > _LAST_MAPPED_ID:
        yield Problem(
            f"{field}.runAsUser",
            f"with `hostUsers: false` there is none above {_LAST_MAPPED_ID}; choose a lower one",
        )
    files = [file.path for file in workspace.system.files]
    yield from problems.repeats(files, f"{field}.system.files[{{}}].path", "write it once")
    directories = {
        path[:end]
        for path in (*files, *(each.mount_path + "/" for each in spec.volume_mounts))
        for end, character in enumerate(path)
        if character == "/"
    }
    for index, path in enumerate(files):
        where = f"{field}.system.files[{index}].path"
        if reserved := _reserved(path):
            yield Problem(where, f"{path!r} overlaps {reserved}, which is reserved; choose another path")
        elif path in directories:
            yield Problem(where, f"{path!r} is a directory of this template; name a file")
        elif path in _SCRIPTS and not permission_bits(workspace.system.files[index].mode) & 0o111:
            message = f'is not executable, so {path} would never run; write "0755"'
            yield Problem(f"{field}.system.files[{index}].mode", message, warning=True)


def _in_mount(spec: TemplateSpec, index: int) -> Iterator[Problem]:
    mount, field = spec.volume_mounts[index], f"spec.volumeMounts[{index}]"
    path = mount.mount_path
    earlier = [each.mount_path for each in spec.volume_mounts[:index] if paths.overlap(each.mount_path, path)]
    if path == "/":
        yield Problem(f"{field}.mountPath", "may not be '/'; choose a directory, such as /workspace")
    elif reserved := _reserved(path):
        yield Problem(
            f"{field}.mountPath", f"{path!r} overlaps {reserved}, which is reserved; choose another"
        )
    elif earlier:
        yield Problem(f"{field}.mountPath", f"{path!r} overlaps {earlier[0]!r}; put the two side by side")
    yield from problems.in_acls(mount.acls, f"{field}.acls", mount_path=path)
    if not spec.workspaces_of(mount):
        yield Problem(
            f"{field}.workspaces", "a restricted workspace gets only the paths that name it; name one here"
        )
    known = [each.name for each in spec.workspaces]
    for position, name in enumerate(mount.workspaces or ()):
        if name not in known:
            yield Problem(f"{field}.workspaces[{position}]", f"there is no {name!r}; use {', '.join(known)}")


def _reserved(path: str) -> str | None:
    return next((each for each in names.RESERVED_PATHS if paths.overlap(each, path)), None)
