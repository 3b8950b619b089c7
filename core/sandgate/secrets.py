"""Which secrets a workspace sees, and as which files."""

import fnmatch
from collections.abc import Iterable
from typing import Literal

import msgspec

from sandgate import identity

MAX_BYTES = 1 << 20
DIRECTORY = "fs/secrets"

Scope = Literal["shared", "admin-only", "private"]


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
        path = f"{'owner' if secret.scope == 'private' else 'shared'}/{secret.name}"
        due = {"shared": True, "admin-only": restricted, "private": not withhold_private}[secret.scope]
        if due and (lockdown is None or any(_matches(glob, path) for glob in lockdown.accessible_secrets)):
            plain = secret.data.keys() == {"value"}
            files |= {
                f"{DIRECTORY}/{path}{'' if plain else '/' + key}": value for key, value in secret.data.items()
            }
    return files


def _matches(glob: str, path: str) -> bool:
    return fnmatch.fnmatchcase(path if "/" in glob else path.partition("/")[2], glob)
