"""The operator's view of the cluster: what kopf's watches deliver, and its own writes."""

import collections
import contextlib
import logging
from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

from sandgate import claims, drafts, names
from sandgate.models.base import Json
from sandgate.models.drive import Drive
from sandgate.models.merge import DriveMerge
from sandgate.models.policy import SandboxPolicy
from sandgate.models.sandbox import Sandbox
from sandgate.models.snapshot import DriveSnapshot, SandboxSnapshot
from sandgate.models.template import SandboxTemplate
from sandgate.reasons import Blocked, Reason
from sandgate.validation import merges, problems, sandboxes, shape, templates
from sandgate_operator.kube import api, private_secrets

logger = logging.getLogger(__name__)

Key = tuple[str, str]
T = TypeVar("T")

_REMEMBERED_DELETIONS = 4096


def key_of(item: Json) -> Key:
    return item["metadata"].get("namespace", ""), item["metadata"]["name"]


def _version(item: Json) -> int:
    return int(item["metadata"]["resourceVersion"])


class Table(Generic[T]):
    """The cached objects of one kind. A version that is older than the cached one is ignored.

    `items` has them as JSON, and `get` parses one when it is first asked for. `tags` gives each object labels
    of our own, such as `drive/NAME`, by which `tagged` finds the objects that refer to another.
    """

    def __init__(
        self, kind: api.Kind, parse: Callable[[Json], T], tags: Callable[[Json], Iterable[str]] = lambda _: ()
    ) -> None:
        self.kind = kind
        self.on_change: Callable[[Json | None, Json | None], None] = lambda old, new: None
        self.items: dict[Key, Json] = {}
        self._parse, self._tags = parse, tags
        self._parsed: dict[Key, T | Blocked] = {}
        self._tagged: dict[Key, set[Key]] = {}
        # By UID, the version at which an object left.
        self._deleted: collections.OrderedDict[str, int] = collections.OrderedDict()

    def get(self, key: Key) -> T | Blocked | None:
        """The parsed object, a Blocked that says why it is not valid, or None if it does not exist."""
        if key in self.items and key not in self._parsed:
            try:
                self._parsed[key] = self._parse(self.items[key])
            except problems.Invalid as error:
                self._parsed[key] = Blocked(Reason.INVALID_SPEC, str(error))
            except Blocked as error:
                self._parsed[key] = Blocked(error.reason, error.message)
            except Exception as error:
                # Other objects' reconciles read this one too, and must not fail with it.
                logger.exception("%s %s/%s cannot be read", self.kind.plural, *key)
                self._parsed[key] = Blocked(Reason.INVALID_SPEC, f"It cannot be read: {error!r}")
        return self._parsed.get(key)

    def tagged(self, namespace: str, tag: str) -> list[Key]:
        return list(self._tagged.get((namespace, tag), ()))

    def put(self, item: Json) -> None:
        old = self.items.get(key_of(item))
        if _version(item) > max(self._deleted.get(item["metadata"]["uid"], -1), _version(old) if old else -1):
            # Dropping managedFields is safe, because the API server keeps it when a write leaves it out.
            meta = {name: value for name, value in item["metadata"].items() if name != "managedFields"}
            self._replace(key_of(item), item | {"metadata": meta})

    def drop(self, item: Json, *, as_of: int | None = None) -> None:
        """The object was deleted, or lost the label by which it is watched. In that case it may come back."""
        uid, version = item["metadata"]["uid"], _version(item) if as_of is None else as_of
        # Remember it: the answer to one of our own writes can arrive after the deletion's event.
        self._deleted[uid] = max(version, self._deleted.pop(uid, -1))
        if len(self._deleted) > _REMEMBERED_DELETIONS:
            self._deleted.popitem(last=False)
        old = self.items.get(key_of(item))
        if old is not None and old["metadata"]["uid"] == uid and _version(old) <= version:
            self._replace(key_of(item), None)

    def _replace(self, key: Key, new: Json | None) -> None:
        old = self.items.pop(key, None)
        self._parsed.pop(key, None)
        for tag in set(self._tags(old)) if old else ():
            self._tagged[key[0], tag].discard(key)
            if not self._tagged[key[0], tag]:
                del self._tagged[key[0], tag]
        if new is not None:
            self.items[key] = new
            for tag in self._tags(new):
                self._tagged.setdefault((key[0], tag), set()).add(key)
        self.on_change(old, new)


def drives_named(sandbox: Json) -> list[str]:
    return [mount["drive"] for mount in sandbox["spec"].get("mounts", ()) if "drive" in mount]


def _sandbox_tags(sandbox: Json) -> list[str]:
    return [
        "all",
        f"template/{sandbox['spec']['template']}",
        *(f"drive/{name}" for name in drives_named(sandbox)),
        *(
            f"{kind}/{name}"
            for field in ("source", "restore")
            for kind, name in sandbox["spec"].get(field, {}).items()
            if kind in ("snapshot", "sandbox")
        ),
    ]


def _drive_tags(drive: Json) -> list[str]:
    sources = (drive["spec"].get(field, {}) for field in ("source", "restore"))
    tags = [
        f"{kind}/{each[kind]}"
        for each in sources
        for kind in ("snapshot", "drive", "deleted")
        if kind in each
    ]
    with contextlib.suppress(Blocked):
        if draft := drafts.stamp_of(drive["metadata"].get("annotations", {})):
            tags.append(f"draft/{draft.sandbox}")
    return tags


def _merge_tags(merge: Json) -> list[str]:
    return [f"drive/{name}" for field, name in merge.get("spec", {}).items() if field in ("from", "into")]


def _snapshot_tags(snapshot: Json) -> list[str]:
    return [f"{kind}/{name}" for kind, name in snapshot.get("spec", {}).items()]


def _pod_tags(pod: Json) -> list[str]:
    labels = pod["metadata"].get("labels", {})
    owners = {"pool": names.POOL_LABEL, "sandbox": names.SANDBOX_LABEL}
    return [
        labels.get(names.COMPONENT_LABEL, ""),
        *(f"{tag}/{labels[key]}" for tag, key in owners.items() if key in labels),
    ]


def parse_template(item: Json) -> SandboxTemplate:
    template = shape.parse(SandboxTemplate, item)
    problems.refuse_errors(templates.check(template))
    return template


def _parse_merge(item: Json) -> DriveMerge:
    merge = shape.parse(DriveMerge, item)
    problems.refuse_errors(merges.check(merge))
    return merge


def _parse_sandbox(item: Json) -> claims.Stamped:
    sandbox = shape.parse(Sandbox, item)
    problems.refuse_errors(sandboxes.check(sandbox))
    return claims.Stamped.of(sandbox)


class Cache:
    """A Table for each kind that the operator watches."""

    def __init__(self) -> None:
        self.templates = Table(api.TEMPLATES, parse_template)
        self.drives = Table(api.DRIVES, lambda item: shape.parse(Drive, item), _drive_tags)
        self.drive_snapshots = Table(
            api.DRIVE_SNAPSHOTS, lambda item: shape.parse(DriveSnapshot, item), _snapshot_tags
        )
        self.drive_merges = Table(api.DRIVE_MERGES, _parse_merge, _merge_tags)
        self.sandbox_snapshots = Table(
            api.SANDBOX_SNAPSHOTS, lambda item: shape.parse(SandboxSnapshot, item), _snapshot_tags
        )
        self.policies = Table(api.POLICIES, lambda item: shape.parse(SandboxPolicy, item))
        self.secrets = Table(api.SECRETS, lambda item: item, private_secrets.tags)
        self.nodes = Table(api.NODES, lambda item: item)
        self.sandboxes = Table(api.SANDBOXES, _parse_sandbox, _sandbox_tags)
        self.pods = Table(api.PODS, lambda item: item, _pod_tags)
        # A new table needs a kopf handler, in `handlers/`, to fill it.
        tables: list[Table[Any]] = [
            self.templates,
            self.drives,
            self.drive_snapshots,
            self.drive_merges,
            self.sandboxes,
            self.sandbox_snapshots,
            self.policies,
            self.secrets,
            self.pods,
            self.nodes,
        ]
        self.tables = {table.kind: table for table in tables}

    def sandboxes_of_drive(self, key: Key) -> list[Key]:
        return self.sandboxes.tagged(key[0], f"drive/{key[1]}")

    def sandboxes_of_template(self, key: Key) -> list[Key]:
        return self.sandboxes.tagged(key[0], f"template/{key[1]}")

    def drives_named_by(self, sandbox: Json) -> dict[str, Drive | Blocked]:
        found = {name: self.drives.get((key_of(sandbox)[0], name)) for name in drives_named(sandbox)}
        return {name: drive for name, drive in found.items() if drive is not None}
