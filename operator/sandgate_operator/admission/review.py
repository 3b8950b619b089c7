"""One admission request, and the questions that can be asked about its user."""

import dataclasses
import logging
from typing import Any

from sandgate import stamps
from sandgate.models.base import Json
from sandgate.validation.problems import Invalid
from sandgate_operator.authorization.protected_labels import InvalidPolicy
from sandgate_operator.kube import api
from sandgate_operator.kube.cache import Cache, Table

logger = logging.getLogger(__name__)


class Forbidden(Exception):
    """The user may not do this. The message says why, and whom to ask."""


@dataclasses.dataclass(frozen=True)
class Review:
    """The `request` of an AdmissionReview, with the means to look up what it refers to."""

    client: api.Api
    cache: Cache
    request: Json
    # This is set only to validate a new Sandbox. It has the versions that the mutating webhook just read.
    origin: stamps.Origin | None = None

    @property
    def operation(self) -> str:
        return str(self.request["operation"])

    @property
    def resource(self) -> str:
        return str(self.request["resource"]["resource"])

    @property
    def namespace(self) -> str:
        return str(self.request["namespace"])

    @property
    def user(self) -> str:
        return str(self.request["userInfo"]["username"])

    @property
    def groups(self) -> tuple[str, ...]:
        return tuple(self.request["userInfo"].get("groups", ()))

    @property
    def new(self) -> Json:
        return self.request.get("object") or {}

    @property
    def old(self) -> Json:
        return self.request.get("oldObject") or {}

    @property
    def subject(self) -> Json:
        """The user, as in a SubjectAccessReview."""
        user = self.request["userInfo"]
        return {key: user[key] for key in ("groups", "uid", "extra") if key in user} | {"user": self.user}

    async def read_current(self, table: Table[Any], name: str, version: str | None) -> Json | None:
        """Read an object from the API server, or from the cache if that has the `version` in `origin`."""
        known = table.items.get((self.namespace, name))
        if self.origin is not None and (known and known["metadata"]["resourceVersion"]) == version:
            return known
        return await self.client.find(table.kind, self.namespace, name)

    async def may(self, verb: str, resource: str, name: str = "") -> bool:
        return await self.client.allows(self.subject, verb, resource, self.namespace, name)


def denial_status(error: Exception) -> Json:
    """The `status` of the response to a request whose handling raised this. Logs what was not expected."""
    if isinstance(error, Invalid):
        # With 422, kubectl would print only the details, and the API server drops a webhook's details.
        return {"code": 400, "message": str(error)}
    if isinstance(error, Forbidden | InvalidPolicy):
        return {"code": 403, "message": str(error)}
    logger.error("Cannot decide on an admission request", exc_info=error)
    return {"code": 500, "message": f"Sandgate could not decide: {error!r}"}
