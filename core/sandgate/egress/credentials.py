"""From a Secret to the header that the proxy adds."""

import re
from collections.abc import Mapping

import msgspec

from sandgate import names
from sandgate.egress import policy, types

SCOPE = "egress"
MAX_BYTES = 16 << 10

_HEADER = re.compile(r"[A-Za-z][-A-Za-z0-9_]{0,63}")
_FRAMING_HEADERS = "host", "content-length", "transfer-encoding", "connection", "upgrade", "te", "expect"
_VALUE = re.compile(rb"[!-~]([ -~]*[!-~])?")


class Unusable(ValueError):
    """The message says why, with the remedy. It never has any of the value."""


class Resolved(msgspec.Struct, frozen=True, kw_only=True):
    """One workspace's credentials, by host: the header's value, or why there is none."""

    values: dict[str, bytes] = {}
    faults: dict[str, str] = {}

    def __repr__(self) -> str:
        return f"Resolved({list(self.values)}, {self.faults})"


def needed(rules: types.HostRules) -> dict[str, types.Credential]:
    """By host. A pod is not sent the credential of one that its Sandbox has left out."""
    return {each.name: each.credential for each in policy.reachable(rules) if each.credential}


def resolve(rules: types.HostRules, secrets: Mapping[str, Mapping[str, bytes]]) -> Resolved:
    """`secrets` has the data of those that bear the label, by name."""
    values, faults = {}, {}
    for host, credential in needed(rules).items():
        try:
            values[host] = value_of(credential, secrets.get(credential.secret))
        except Unusable as error:
            faults[host] = str(error)
    return Resolved(values=values, faults=faults)


def value_of(credential: types.Credential, data: Mapping[str, bytes] | None) -> bytes:
    """The header's value. `data` is that of the Secret, if there is one with the right label."""
    secret, key = credential.secret, credential.key
    if data is None:
        raise Unusable(f"there is no Secret {secret} with the label {names.SECRET_LABEL}={SCOPE}; create it")
    if key is None and len(data) != 1 and "value" not in data:
        raise Unusable(f"Secret {secret} has {len(data)} keys; name one in the credential's `key`")
    key = key or ("value" if "value" in data else next(iter(data)))
    if key not in data:
        raise Unusable(f"Secret {secret} has no key {key}; add it")
    # A value that was read from a file mostly ends in a line break.
    value = data[key].strip()
    if len(value) > MAX_BYTES or not _VALUE.fullmatch(value):
        raise Unusable(
            f"the value of Secret {secret} cannot go into a header; "
            f"make it one line of printable ASCII, of at most {MAX_BYTES >> 10} KiB"
        )
    return credential.format.encode().replace(b"{}", value)


def require_header(text: str) -> str:
    if not _HEADER.fullmatch(text) or text.lower() in _FRAMING_HEADERS:
        raise ValueError(f"{text[:80]!r} cannot carry a credential; name a header such as X-Api-Key")
    return text


def require_format(text: str) -> str:
    if (
        text.count("{}") != 1
        or len(text) > 256
        or not _VALUE.fullmatch(text.encode(errors="backslashreplace"))
        or not text.isascii()
    ):
        raise ValueError(
            f"{text[:80]!r} is not valid; "
            'write printable ASCII with one {} for the value, such as "Bearer {}"'
        )
    return text
