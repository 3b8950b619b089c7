"""A watch's cursor: a commit, signed for one Drive and grant with a key that is kept in the store.

Without the signature, a cursor from one Drive would list that Drive's names to whoever watches another.
"""

import base64
import binascii
import hmac
import os

import msgspec

from sandgate.files import Failure
from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head
from sandgate_agent.fileapi import failures, paths
from sandgate_agent.store import envelope, stores

KEY = "keys/cursors"

_VERSION = b"\1"
_SIGNATURE_BYTES = 16


class _Key(msgspec.Struct, frozen=True):
    secret: bytes


def load_key(store: stores.Store) -> bytes:
    """Blocks. The first agent that needs the key creates it."""
    if (stored := store.get(KEY)) is None:
        store.create(KEY, envelope.seal(b"SGKY", _Key(os.urandom(32))))
        stored = store.get(KEY)
    if stored is None:
        raise errors.StoreUnavailable(f"the store did not accept {KEY}")
    return envelope.unseal(b"SGKY", stored.data, _Key, KEY).secret


def expired(why: str) -> Failure:
    return Failure(410, "Expired", f"{why}; list again, and watch from now")


class CursorSigner:
    """Turns commits into cursors and back, for one Drive and grant."""

    def __init__(self, key: bytes, namespace: str, name: str, born: int, scope: paths.Path) -> None:
        self._key = hmac.digest(key, msgspec.msgpack.encode((namespace, name, scope)), "sha256")
        self._born = born

    def encode(self, commit: head.Commit) -> str:
        body = _VERSION + msgspec.msgpack.encode((self._born, commit.root, commit.next_inode))
        return base64.urlsafe_b64encode(body + self._sign(body)).rstrip(b"=").decode()

    def decode(self, cursor: bytes) -> head.Commit:
        """The commit has only the fields that are needed to read its tree."""
        try:
            signed = base64.b64decode(cursor + b"=" * (-len(cursor) % 4), altchars=b"-_", validate=True)
        except binascii.Error:
            signed = b""
        body, signature = signed[:-_SIGNATURE_BYTES], signed[-_SIGNATURE_BYTES:]
        if not hmac.compare_digest(signature, self._sign(body)):
            raise failures.bad_request("cursor is not one that a watch of this Drive gave for this grant")
        if not body.startswith(_VERSION):
            raise expired("the cursor is of another version of Sandgate")
        born, root, next_inode = msgspec.msgpack.decode(body[1:], type=tuple[int, bytes, int])
        if born != self._born:
            raise expired("the cursor is of an earlier Drive of this name")
        return head.Commit(
            root=root, next_inode=next_inode, inodes=0, used_bytes=0, time_ns=0, epoch=0, segment=0
        )

    def _sign(self, body: bytes) -> bytes:
        return hmac.digest(self._key, body, "sha256")[:_SIGNATURE_BYTES]
