"""The `s3://`, `gs://` and `az://` stores, through obstore's blocking calls."""

import concurrent.futures
import random
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

import obstore.exceptions

from sandgate_agent.store import bucket_clients, bucket_errors, errors, stores
from sandgate_agent.store.bucket_errors import Failure

if TYPE_CHECKING:
    from obstore import ObjectMeta, PutMode

T = TypeVar("T")

_CREATE_ATTEMPTS = 4
_SINGLE_DELETES = 8  # at a time
# Google's and Cloudflare's stores take one write a second to an object, and answer the others with 429.
_THROTTLED_SECONDS = 20


class BucketStore:
    """A `Store` under one prefix of a bucket."""

    def __init__(self, scheme: str, bucket: str, prefix: str) -> None:
        self._scheme = scheme
        self._url = f"{scheme}://{bucket}/{prefix}".removesuffix("/")
        self._prefix = f"{prefix}/" if prefix else ""
        self._client = bucket_clients.connect(scheme, bucket)

    def get(self, key: str) -> stores.Stored | None:
        def fetch(path: str) -> tuple[str | None, bytes]:
            result = self._client.get(path)
            # Google compares generations. The others compare ETags, even where they also keep versions.
            version = result.meta["version"] if self._scheme == "gs" else result.meta["e_tag"]
            return version, bytes(result.bytes())

        found = self._request(key, fetch)
        if isinstance(found, Failure):
            if found.no_object:
                return None
            raise self._explain(found, key)
        version, data = found
        if not version:
            raise stores.Unusable(
                f"{self._url} gave no version for {key}; use a store with conditional writes,"
                " and no proxy that drops its headers"
            )
        return stores.Stored(data, version)

    def get_range(self, key: str, offset: int, length: int) -> bytes | None:
        # HTTP has no empty range, and Azurite garbles its answer for the first byte of an empty object.
        asked = max(length, 2)
        found = self._request(key, lambda path: self._client.get_range(path, start=offset, length=asked))
        if not isinstance(found, Failure):
            return bytes(found)[:length]
        if found.no_object:
            return None
        if found.status == 416:
            return b""
        raise self._explain(found, key)

    def put(self, key: str, data: bytes) -> None:
        if failure := self._write(key, data, "overwrite"):
            raise self._explain(failure, key)

    def create(self, key: str, data: bytes) -> bool:
        for attempt in range(_CREATE_ATTEMPTS):
            time.sleep(0.05 * attempt)
            failure = self._write(key, data, "create")
            if failure is None:
                return True
            if not failure.conflict:
                break
            # A 409 only says that another write was under way, and that one may have failed too.
            if failure.status == 412 or self.get_range(key, 0, 0) is not None:
                return False
        assert failure is not None
        raise self._explain(failure, key)

    def swap(self, key: str, data: bytes, *, expected: str) -> bool:
        failure = self._write(
            key, data, {"version": expected} if self._scheme == "gs" else {"e_tag": expected}
        )
        if failure and not failure.conflict:
            raise self._explain(failure, key)
        return failure is None

    def list(self, prefix: str) -> stores.Listing:
        found = self._request(prefix.removesuffix("/"), lambda path: self._client.list(path).collect())
        if isinstance(found, Failure):
            raise self._explain(found, prefix)
        return sorted(self._listing(found))

    def list_page(self, prefix: str, *, after: str, limit: int) -> stores.Listing:
        def fetch(path: str) -> "Sequence[ObjectMeta]":
            offset = self._prefix + after if after else None
            return next(iter(self._client.list(path, offset=offset, chunk_size=limit)), [])

        found = self._request(prefix.removesuffix("/"), fetch)
        if isinstance(found, Failure):
            raise self._explain(found, prefix)
        return self._listing(found)

    def delete(self, key: str) -> None:
        failure = self._paced(key, self._client.delete)
        # The clouds word the deletion of a missing object in different ways, but agree on reading one.
        if failure and (failure.status not in (None, 404) or self.get_range(key, 0, 0) is not None):
            raise self._explain(failure, key)

    def delete_many(self, keys: Sequence[str]) -> None:
        for key in keys:
            stores.check_key(key)
        paths = [self._prefix + key for key in keys]
        failure = self._request(keys[0], lambda _: self._client.delete(paths)) if keys else None
        if failure:
            # A store may limit batches, or fail one for a single missing object.
            with concurrent.futures.ThreadPoolExecutor(_SINGLE_DELETES, "drive-store") as pool:
                for _ in pool.map(self.delete, keys):
                    pass

    def _listing(self, found: "Sequence[ObjectMeta]") -> stores.Listing:
        return [
            stores.Listed(
                item["path"].removeprefix(self._prefix),
                item["size"],
                round(item["last_modified"].timestamp() * 1e6) * 1000,
            )
            for item in found
        ]

    def _write(self, key: str, data: bytes, mode: "PutMode") -> Failure | None:
        # One request: a multipart upload takes no condition, and leaves its parts behind after a crash.
        result = self._paced(key, lambda path: self._client.put(path, data, mode=mode, use_multipart=False))
        return result if isinstance(result, Failure) else None

    def _paced(self, key: str, write: Callable[[str], T]) -> T | Failure:
        """obstore's own retries are over in less than a second."""
        deadline = time.monotonic() + _THROTTLED_SECONDS
        while True:
            result = self._request(key, write)
            if not (isinstance(result, Failure) and result.status == 429 and time.monotonic() < deadline):
                return result
            time.sleep(random.uniform(0.3, 1.3))

    def _request(self, key: str, request: Callable[[str], T]) -> T | Failure:
        """Return a failure instead of raising it, so that no error has obstore's text as its context."""
        stores.check_key(key)
        try:
            return request(self._prefix + key)
        except NotImplementedError:
            return Failure(501, None)
        except (obstore.exceptions.BaseError, OSError, ValueError) as error:
            return bucket_errors.parse(str(error))
        except BaseException as error:
            # A panic in obstore is not an Exception, so it would end a writer's thread. Its class cannot be
            # imported.
            if type(error).__name__ != "PanicException":
                raise
            return Failure(None, None)

    def _explain(self, failure: Failure, key: str) -> errors.StoreUnavailable:
        return bucket_errors.explain(failure, self._url, key, bucket_clients.ENV_PREFIXES[self._scheme])
