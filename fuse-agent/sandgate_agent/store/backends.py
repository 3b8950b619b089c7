"""Choosing a store's back end by its URL."""

import re
import urllib.parse

from sandgate_agent.store import errors
from sandgate_agent.store.stores import Store

_FORMS = "use s3://BUCKET/PREFIX, gs://BUCKET/PREFIX, az://CONTAINER/PREFIX or file:///absolute/directory"
_BUCKET = re.compile(r"[A-Za-z0-9][\w.-]*(/[\w-][\w.-]*)*/?", re.ASCII)


def open_store(url: str) -> Store:
    """Open a store without sending a request.

    Only the back end that it needs is imported. No error quotes the URL, because someone may have put a
    secret key in it.
    """
    try:
        parts = urllib.parse.urlsplit(url)
    except ValueError:
        raise errors.Misconfigured(f"the store URL is malformed; {_FORMS}") from None
    if parts.scheme == "file":
        return _open_directory(parts)
    if parts.scheme in ("s3", "gs", "az"):
        return _open_bucket(parts)
    given = f"{parts.scheme}:// stores are not supported" if parts.scheme else "the store URL has no scheme"
    raise errors.Misconfigured(f"{given}; {_FORMS}")


def directory_of(url: str) -> str | None:
    """The directory of a `file://` store, or None for any other kind."""
    parts = urllib.parse.urlsplit(url)
    return urllib.parse.unquote(parts.path) if parts.scheme == "file" else None


def _open_directory(parts: urllib.parse.SplitResult) -> Store:
    if parts.netloc not in ("", "localhost") or parts.path[:1] != "/" or parts.query or parts.fragment:
        raise errors.Misconfigured("the store URL does not name a directory; use file:///absolute/directory")
    from sandgate_agent.store import file_store

    return file_store.FileStore(urllib.parse.unquote(parts.path))


def _open_bucket(parts: urllib.parse.SplitResult) -> Store:
    if not _BUCKET.fullmatch(parts.netloc + parts.path) or parts.query or parts.fragment:
        raise errors.Misconfigured(
            f"the store URL must be {parts.scheme}://BUCKET/PREFIX, in letters, digits, '.', '_' and '-';"
            " give credentials, the endpoint and the region in environment variables"
        )
    from sandgate_agent.store import bucket_store

    return bucket_store.BucketStore(parts.scheme, parts.netloc, parts.path.strip("/"))
