"""Helm's pre-delete hook. It has the operator stop every sandbox pod while the agents are still there.

A pod that outlived its agent would hang on its mounts, and could never be deleted. The hook asks by labelling
its own pod, so the request ends with it. No spec changes, so the Sandboxes start again once Sandgate is back.
"""

import asyncio
import os
import sys
import time

from sandgate import names
from sandgate.models.base import Json
from sandgate_operator.config import settings
from sandgate_operator.kube import api

# Less than Helm's default timeout, so that Helm shows what this has to say.
_PATIENCE_SECONDS = 240


async def main() -> str | None:
    """Returns why it failed, if it did."""
    client = api.Api.in_cluster()
    values = settings.Settings.model_validate_json(os.environ["SANDGATE_SETTINGS"])
    try:
        if not await _is_uninstalling(client, values.namespace, os.environ["RELEASE_NAME"]):
            print("Helm is not uninstalling this release, so there is nothing to do.")
            return None
        pod = await client.request("GET", api.PODS.path(values.namespace, os.environ["POD_NAME"]))
        labels = {names.PART_OF_LABEL: "sandgate", names.COMPONENT_LABEL: names.UNINSTALL_COMPONENT}
        changes = [{"op": "add", "path": api.pointer("labels", key), "value": labels[key]} for key in labels]
        await client.patch(api.PODS, pod, changes)
        return await _wait_for_pods(client, values)
    finally:
        await client.close()


async def _is_uninstalling(client: api.Api, namespace: str, release: str) -> bool:
    """`helm template` renders hooks too, and whoever applies that must not stop every Sandbox."""
    query = {"labelSelector": f"owner=helm,name={release},status=uninstalling"}
    return bool((await client.request("GET", api.SECRETS.path(namespace), query=query))["items"])


async def _wait_for_pods(client: api.Api, values: settings.Settings) -> str | None:
    fewest, deadline = sys.maxsize, 0.0
    while left := await _still_running(client, values):
        if len(left) < fewest:
            fewest, deadline = len(left), time.monotonic() + _PATIENCE_SECONDS
        elif time.monotonic() > deadline:
            return (
                f"Sandgate stays installed, since {len(left)} have not stopped: {', '.join(left[:10])}. "
                "`kubectl get sandboxes -A -o wide` says why. Mend that, and uninstall again."
            )
        await asyncio.sleep(1)
    return None


async def _still_running(client: api.Api, values: settings.Settings) -> list[str]:
    """A Sandbox names its pod until the last writes are in the store."""

    async def listed(kind: api.Kind, **query: str) -> list[Json]:
        paths = [kind.path(each) for each in values.watched] if values.watched else [kind.path()]
        return [item for path in paths for item in (await client.request("GET", path, query=query))["items"]]

    selector = f"{names.PART_OF_LABEL}=sandgate,{names.COMPONENT_LABEL}=sandbox"
    found = {
        "sandbox": [each for each in await listed(api.SANDBOXES) if "podName" in each["status"]],
        "pod": await listed(api.PODS, labelSelector=selector),
    }
    return [
        f"{kind} {each['metadata']['namespace']}/{each['metadata']['name']}"
        for kind, items in found.items()
        for each in items
    ]


if __name__ == "__main__":
    sys.exit(asyncio.run(main()))
