"""Which secrets a workspace sees, and as which files."""

import fnmatch
from collections.abc import Iterable, Mapping
from typing import Literal, get_args

import msgspec

from sandgate import identity
from sandgate.egress.types import HostRules

MAX_BYTES = 1 << 20
DIRECTORY = "fs/secrets"
# What a file costs a worker besides its content.
_FILE_BYTES = 512

Scope = Literal["shared", "admin-only", "private"]
# The values of the label by which a Secret is the organisation's.
Org = Literal["shared", "admin-only", "egress"]
ORG_SCOPES: tuple[Org, ...] = get_args(Org)


class Secret(msgspec.Struct, frozen=True, kw_only=True):
    scope: Scope
    name: str
    data: dict[str, bytes]

    def __repr__(self) -> str:
        return f"Secret({self.scope}, {self.name})"


class Egress(msgspec.Struct, frozen=True, kw_only=True):
    """Where a workspace may connect. None stands for any address, or any port."""

    cidrs: tuple[str, ...] | None = None
    ports: tuple[int, ...] | None = None
    # It is left out if the template has none, so that an earlier agent gets the same digest.
    hosts: HostRules | msgspec.UnsetType = msgspec.UNSET


class Lockdown(msgspec.Struct, frozen=True, kw_only=True):
    accessible_secrets: tuple[str, ...] = ()
    allow_identity_token: bool = False
    egress: Egress | None = None


def run_files(
    secrets: Iterable[Secret],
    token: str,
    *,
    restricted: bool,
    lockdown: Lockdown | None,
    withhold_private: bool,
) -> dict[str, bytes]:
    """A workspace's /run/sandbox. `lockdown` is None during Restriction Mode."""
    files = {identity.TOKEN_PATH: token.encode()} if lockdown is None or lockdown.allow_identity_token else {}
    for secret in secrets:
        path, withheld = _path(secret.scope, secret.name), withhold_private and secret.scope == "private"
        if not withheld and is_visible(secret.scope, secret.name, restricted=restricted, lockdown=lockdown):
            plain = secret.data.keys() == {"value"}
            files |= {
                f"{DIRECTORY}/{path}{'' if plain else '/' + key}": value for key, value in secret.data.items()
            }
    return files


def is_visible(scope: Scope, name: str, *, restricted: bool, lockdown: Lockdown | None) -> bool:
    """Whether a workspace sees this secret, if its pod has it."""
    listed = lockdown is None or any(
        _matches(glob, _path(scope, name)) for glob in lockdown.accessible_secrets
    )
    return listed and (restricted or scope != "admin-only")


def over_limit(sizes: Mapping[tuple[Scope, str], Iterable[int]], limit: int) -> set[tuple[Scope, str]]:
    """The secrets to leave out of a pod, given the size of each one's files. The largest go first."""
    costs = {key: sum(size + _FILE_BYTES for size in files) for key, files in sizes.items()}
    left_out, total = set(), 0
    for key in sorted(costs, key=lambda key: (costs[key], key)):
        total += costs[key]
        if total > limit:
            left_out.add(key)
    return left_out


def _path(scope: Scope, name: str) -> str:
    return f"{'owner' if scope == 'private' else 'shared'}/{name}"


def _matches(glob: str, path: str) -> bool:
    return fnmatch.fnmatchcase(path if "/" in glob else path.partition("/")[2], glob)
