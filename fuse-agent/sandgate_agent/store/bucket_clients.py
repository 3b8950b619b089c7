"""Setting up obstore for each cloud. obstore itself reads credentials and endpoints from the environment."""

import datetime
import os
import pathlib
import re
from typing import TYPE_CHECKING

import obstore.exceptions
import obstore.store

from sandgate_agent.store import errors

if TYPE_CHECKING:
    from obstore.store import ClientConfig, RetryConfig

Client = obstore.store.S3Store | obstore.store.GCSStore | obstore.store.AzureStore

ENV_PREFIXES = {"s3": "AWS", "gs": "GOOGLE", "az": "AZURE"}

# The engine retries by itself and reports the outage meanwhile, so these cover only a brief failure.
RETRIES = 6
RETRY_SECONDS = 10.0
CONNECT_SECONDS = 5.0
REQUEST_SECONDS = 30.0

_ENDPOINT_NAME = re.compile(r"(STORAGE_)?(ENDPOINT(_URL(_S3)?)?|BASE_URL)")
_ENDPOINT = re.compile(r"https?://([\w.-]+|\[[0-9A-Fa-f:.]+\])(:\d{1,5})?(/[\w./~-]*)?", re.ASCII)
_WORD_NAME = re.compile(r"\w*(ACCESS_KEY(_ID)?|TOKEN|REGION|STORAGE_ACCOUNT_(NAME|KEY))")
_WORD = re.compile(r"[!-~]*")

_REMEDIES = {
    "s3": "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY go together, so set both or neither",
    "gs": "GOOGLE_SERVICE_ACCOUNT_KEY must hold a key as JSON, or GOOGLE_APPLICATION_CREDENTIALS name one",
    "az": "AZURE_STORAGE_ACCOUNT_NAME must be set, and AZURE_STORAGE_ACCOUNT_KEY, if set, must be base64",
}


def connect(scheme: str, bucket: str) -> Client:
    """Make a client from the environment. This sends no request."""
    _check_variables(ENV_PREFIXES[scheme])
    # obstore's runtime would start a thread for each of the node's cores, in every worker.
    os.environ.setdefault("TOKIO_WORKER_THREADS", "2")
    options, retries = _options(ENV_PREFIXES[scheme]), _retries()
    try:
        if scheme == "s3":
            return obstore.store.S3Store(bucket, client_options=options, retry_config=retries)
        if scheme == "gs":
            return obstore.store.GCSStore(bucket, client_options=options, retry_config=retries)
        return obstore.store.AzureStore(bucket, client_options=options, retry_config=retries)
    except (obstore.exceptions.BaseError, ValueError, OSError):
        pass  # its text can quote a secret key, so it must not become the next error's context
    raise errors.Misconfigured(
        f"the {ENV_PREFIXES[scheme]}_* variables cannot be used for {scheme}://{bucket}: {_REMEDIES[scheme]}"
    )


def _check_variables(env_prefix: str) -> None:
    """obstore accepts these mistakes, and then panics on each request."""
    for name, value in os.environ.items():
        start, _, rest = name.partition("_")
        if start == env_prefix and _ENDPOINT_NAME.fullmatch(rest) and not _ENDPOINT.fullmatch(value):
            raise errors.Misconfigured(f"{name} must look like https://host:port, with no credentials in it")
        if start == env_prefix and _WORD_NAME.fullmatch(rest) and not _WORD.fullmatch(value):
            raise errors.Misconfigured(
                f"{name} holds a space, a line break or a character that is not ASCII; remove it"
            )


def _options(env_prefix: str) -> "ClientConfig":
    # Passing any options discards those that obstore found in the environment.
    options: ClientConfig = {
        "allow_http": os.environ.get(f"{env_prefix}_ALLOW_HTTP", "").lower() in ("1", "true", "yes", "on"),
        "connect_timeout": datetime.timedelta(seconds=CONNECT_SECONDS),
        "timeout": datetime.timedelta(seconds=REQUEST_SECONDS),
    }
    if bundle := os.environ.get(f"{env_prefix}_CA_BUNDLE"):
        try:
            options["root_certificate"] = pathlib.Path(bundle).read_bytes()
        except OSError as error:
            raise errors.Misconfigured(
                f"{env_prefix}_CA_BUNDLE cannot be read ({error.strerror}); name a file of PEM certificates"
            ) from None
    return options


def _retries() -> "RetryConfig":
    return {
        "max_retries": RETRIES,
        "retry_timeout": datetime.timedelta(seconds=RETRY_SECONDS),
        "backoff": {
            "init_backoff": datetime.timedelta(milliseconds=50),
            "max_backoff": datetime.timedelta(seconds=1),
            "base": 2,
        },
    }
