"""What a failed request to a bucket means.

obstore gives a status and an error code only as text. That text also holds signed addresses and whatever
the server echoed, such as a key's ID, so nothing but the status and the code is ever taken from it.
"""

import re
from typing import NamedTuple

from sandgate_agent.store import errors, stores

_STATUS = re.compile(r"status code: (\d{3})\b")
_CODE = re.compile(r"<Code>([A-Za-z]{1,48})</Code>")

_NO_OBJECT = {"NoSuchKey", "BlobNotFound"}
_NO_BUCKET = {"NoSuchBucket", "ContainerNotFound", "ContainerBeingDeleted"}
_BAD_CREDENTIALS = {"ExpiredToken", "InvalidToken", "InvalidSecurity", "InvalidAuthenticationInfo"}
_WRONG_REGION = {"AuthorizationHeaderMalformed", "PermanentRedirect", "IllegalLocationConstraintException"}


class Failure(NamedTuple):
    """What is known about a failed request, without any text that could hold a secret."""

    status: int | None
    code: str | None
    timed_out: bool = False
    redirected: bool = False
    unsendable: bool = False

    @property
    def no_object(self) -> bool:
        # A bare 404 can come from any proxy on the way, and says nothing about the object.
        return self.status == 404 and self.code in _NO_OBJECT

    @property
    def conflict(self) -> bool:
        """Whether a conditional write was turned down."""
        return self.no_object or (self.status in (409, 412) and self.code not in _NO_BUCKET)


def parse(text: str) -> Failure:
    status, code = _STATUS.search(text), _CODE.search(text)
    if not status and "StartTooLarge" in text:
        return Failure(416, None)  # the client saw this itself, in the size that the server gave
    return Failure(
        int(status[1]) if status else None,
        code[1] if code else None,
        timed_out="TimedOut" in text or "timed out" in text,
        redirected="BareRedirect" in text,
        unsendable="BadScheme" in text,
    )


def explain(failure: Failure, url: str, key: str, env_prefix: str) -> errors.StoreUnavailable:
    """The error to raise, with its remedy. `env_prefix` starts this back end's variables, as in "AWS"."""
    answer = " ".join(str(part) for part in (failure.status, failure.code) if part)
    if failure.code in _NO_BUCKET:
        return stores.Unusable(f"the bucket of {url} does not exist; create it, or correct the store's URL")
    if failure.status in (401, 403) or failure.code in _BAD_CREDENTIALS:
        return stores.Unusable(
            f"{url} refused the credentials ({answer}); set the {env_prefix}_* variables, or the workload's"
            " identity, to ones that may get, put, list and delete objects there"
        )
    if failure.redirected or failure.code in _WRONG_REGION:
        return stores.Unusable(
            f"the bucket of {url} is in another region; set {env_prefix}_REGION to that one"
        )
    if failure.unsendable:
        return stores.Unusable(
            f"the endpoint of {url} is not https://; correct it, or set {env_prefix}_ALLOW_HTTP=true"
        )
    if failure.status == 501:
        return stores.Unusable(
            f"{url} does not implement a request for {key} ({answer}); use a store with conditional writes"
        )
    if failure.status == 404:
        return errors.StoreUnavailable(
            f"{url} answered {answer} for {key} without saying that the object is missing;"
            f" check the endpoint in the {env_prefix}_* variables"
        )
    if failure.status:
        return errors.StoreUnavailable(f"{url} answered {answer} for {key}")
    return errors.StoreUnavailable(
        f"{url} {'did not answer in time' if failure.timed_out else 'could not be asked'} for {key};"
        f" check the network, and the endpoint and credentials in the {env_prefix}_* variables"
    )
