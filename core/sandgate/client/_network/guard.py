"""Which HTTP requests get through to something that listens on this machine's loopback.

Cookies ignore ports, so each listener has a host name of its own under `localhost`. No other listener gets
its cookie, and no page that was served on the same port before shares its origin.
"""

import dataclasses
import hmac
import secrets
import urllib.parse
from collections.abc import Iterable
from typing import Self

TOKEN = "sandgate-token"

Headers = list[tuple[bytes, bytes]]

_OWN_SITES = b"same-origin", b"none"
_NO_TOKEN = "This needs the address that sandgate printed, with its token."
_FOREIGN = "Another site or port asked for this, so it is refused."


@dataclasses.dataclass(frozen=True)
class Answer:
    """What is sent in place of the real answer."""

    status: int
    text: str
    extra: tuple[tuple[bytes, bytes], ...] = ()

    @property
    def body(self) -> bytes:
        return f"{self.text}\n".encode()

    @property
    def headers(self) -> Headers:
        return [
            (b"content-type", b"text/plain; charset=utf-8"),
            (b"content-length", b"%d" % len(self.body)),
            (b"x-content-type-options", b"nosniff"),
            (b"cache-control", b"no-store"),
            (b"referrer-policy", b"no-referrer"),
            *self.extra,
        ]


@dataclasses.dataclass(frozen=True)
class Guard:
    name: str
    port: int
    token: str = dataclasses.field(repr=False)

    @classmethod
    def new(cls, purpose: str, port: int) -> Self:
        return cls(f"{purpose[:40]}-{secrets.token_hex(8)}.localhost", port, secrets.token_urlsafe(32))

    @property
    def authority(self) -> str:
        return self.name if self.port == 80 else f"{self.name}:{self.port}"

    @property
    def url(self) -> str:
        return f"http://{self.authority}/?{TOKEN}={self.token}"

    def judge(self, method: bytes, target: bytes, headers: Headers) -> Answer | None:
        """None lets it through. The headers' names are in lower case."""
        if [each.lower() for each in _values(headers, b"host")] != [self.authority.encode()]:
            return Answer(403, _NO_TOKEN)
        if not target.startswith(b"/"):
            return Answer(400, "This is no proxy.")
        if any(each != b"http://" + self.authority.encode() for each in _values(headers, b"origin")):
            return Answer(403, _FOREIGN)
        is_foreign = any(each not in _OWN_SITES for each in _values(headers, b"sec-fetch-site"))
        path, _, query = target.partition(b"?")
        given, rest = _split(query.split(b"&"))
        if given:
            if method != b"GET" or not self._is_among(given):
                return Answer(403, _NO_TOKEN)
            return self._welcome(path, b"&".join(rest), is_foreign=is_foreign)
        if is_foreign:
            return Answer(403, _FOREIGN)
        cookies = (pair for each in _values(headers, b"cookie") for pair in each.split(b";"))
        return None if self._is_among(_split(cookies)[0]) else Answer(403, _NO_TOKEN)

    def _is_among(self, given: list[bytes]) -> bool:
        return any(hmac.compare_digest(each, self.token.encode()) for each in given)

    def _welcome(self, path: bytes, query: bytes, *, is_foreign: bool) -> Answer:
        """Trades the token for a cookie, and takes it out of the address."""
        rest = urllib.parse.quote_from_bytes(path + (b"?" + query if query else b""), "/?&=%+:@,;~!$*")
        place = f"http://{self.authority}{rest}".encode()
        cookie = b"set-cookie", f"{TOKEN}={self.token}; Path=/; HttpOnly; SameSite=Strict".encode()
        # After a link on another site, a browser would follow a redirection without the cookie.
        if is_foreign:
            return Answer(200, "Opening…", (cookie, (b"refresh", b"0; url=" + place)))
        return Answer(303, "Opening…", (cookie, (b"location", place)))


def without_token(headers: Headers) -> Headers:
    """For the server behind the guard, which must not learn it."""
    kept = []
    for name, value in headers:
        if name.lower() != b"cookie":
            kept.append((name, value))
        elif others := [each for each in _split(value.split(b";"))[1] if each]:
            kept.append((name, b"; ".join(others)))
    return kept


def _values(headers: Headers, wanted: bytes) -> list[bytes]:
    return [value for name, value in headers if name == wanted]


def _split(pairs: Iterable[bytes]) -> tuple[list[bytes], list[bytes]]:
    """The values of the token, and the other pairs."""
    prefix, stripped = f"{TOKEN}=".encode(), [each.strip() for each in pairs]
    return (
        [each.removeprefix(prefix) for each in stripped if each.startswith(prefix)],
        [each for each in stripped if not each.startswith(prefix)],
    )
