"""What does the operator's restart cost with many Drives and Sandboxes, and does it write while idle?

Prints a table, and exits 1 if a target is missed. docs/reference/performance.md has the method.
"""

import argparse
import asyncio
import collections
import contextlib
import dataclasses
import pathlib
import subprocess
import sys
import time
from collections.abc import Awaitable, Callable, Iterable

import aiohttp
import obstore.store
from client import Client, Json, connected, holds
from prometheus_client import parser as exposition

MAX_MIB = 400
PODS = "/api/v1/namespaces/sandgate-system/pods"
OPERATORS = f"{PODS}?labelSelector=app.kubernetes.io/component=operator"
WRITES = {"POST", "PUT", "PATCH", "APPLY", "DELETE", "DELETECOLLECTION"}
# Leases are heartbeats, and a review is a question that stores nothing.
NOT_COUNTED = {"leases", "subjectaccessreviews", "tokenreviews"}
# Kubelets write these on timers, and the operator has no right to.
KUBELETS = {"nodes/status", "pods/status", "serviceaccounts/token"}
AT_ONCE, PATIENCE = 8, 1200


@dataclasses.dataclass(frozen=True)
class Figures:
    seconds: float
    # The leader's, then the other replica's.
    cpu: list[float]
    peak_mib: list[float]
    idle_cpu: list[float]
    restart_writes: collections.Counter[str]
    idle_writes: collections.Counter[str]
    changed: list[str]


async def kubectl(*arguments: str) -> str:
    process = await asyncio.create_subprocess_exec("kubectl", *arguments, stdout=asyncio.subprocess.PIPE)
    output, _ = await process.communicate()
    if process.returncode:
        raise SystemExit(f"kubectl {' '.join(arguments)} failed")
    return output.decode()


async def poll(probe: Callable[[], Awaitable[bool]], every: float = 0.25) -> None:
    async with asyncio.timeout(PATIENCE):
        while not await probe():
            await asyncio.sleep(every)


async def writes() -> collections.Counter[str]:
    """By anyone in the cluster, refused and empty ones included."""
    counts = collections.Counter[str]()
    lines = (await kubectl("get", "--raw", "/metrics")).splitlines()
    wanted = "\n".join(line for line in lines if line.startswith("apiserver_request_total{"))
    for family in exposition.text_string_to_metric_families(wanted):
        for sample in family.samples:
            if sample.labels["verb"] in WRITES and sample.labels["resource"] not in NOT_COUNTED:
                what = f"{sample.labels['resource']}/{sample.labels['subresource']}"
                counts[what.rstrip("/")] += int(sample.value)
    return counts


async def scrape(address: str) -> collections.Counter[str]:
    """Empty until the pod answers."""
    sums, text = collections.Counter[str](), ""
    with contextlib.suppress(aiohttp.ClientError):
        async with aiohttp.request("GET", f"http://{address}:8080/metrics") as response:
            text = await response.text()
    for family in exposition.text_string_to_metric_families(text):
        for sample in family.samples:
            sums[sample.name] += sample.value
    return sums


async def peak_mib(pod: str) -> float:
    line = await kubectl("-n", "sandgate-system", "exec", pod, "--", "grep", "VmHWM", "/proc/1/status")
    return int(line.split()[1]) / 1024


async def operators(client: Client) -> dict[str, str | None]:
    """Their addresses, by name."""
    pods = (await client.call("GET", OPERATORS))["items"]
    return {pod["metadata"]["name"]: pod["status"].get("podIP") for pod in pods}


async def until_settled(
    client: Client, *, not_among: Iterable[str] = ()
) -> dict[str, collections.Counter[str]]:
    """Each replica's metrics, the leader's first, once it hears every agent and has nothing left to do."""
    agents = (await client.call("GET", OPERATORS.replace("=operator", "=agent")))["items"]
    seen: dict[str, collections.Counter[str]] = {}

    async def settled() -> bool:
        seen.clear()
        for pod, address in (await operators(client)).items():
            if pod not in not_among:
                seen[pod] = await scrape(address) if address else collections.Counter()
        return all(seen.values()) and any(
            each["sandgate_agents"] == len(agents) and each.get("sandgate_reconcile_backlog") == 0
            for each in seen.values()
        )

    await poll(settled)
    return dict(sorted(seen.items(), key=lambda pair: -pair[1]["sandgate_leader"]))


async def grow(client: Client, size: int) -> None:
    """Half of the Sandboxes are paused, each with its own Drive. The rest all wait for one Drive."""
    turn = asyncio.Semaphore(AT_ONCE)

    async def add(number: int) -> None:
        paused, own = number % 2 == 0, f"d{number}"
        rules = [{"path": "/workspace/**", "access": "rw"}, {"path": "/workspace/**/.env", "access": "deny"}]
        mounts = [{"drive": own if paused else "held", "mountPoint": "/workspace", "acls": rules}]
        async with turn:
            await client.create("drives", "Drive", own, {"permissions": [{"labels": {"team": "a"}}]})
            spec = {"template": "t", "paused": paused, "mounts": mounts}
            await client.create("sandboxes", "Sandbox", f"s{number}", spec, labels={"team": "a"})

    numbers = range(len(client.items["drives"]) - 1, size)
    await asyncio.gather(*map(add, numbers))
    for number in numbers:
        await client.until("drives", f"d{number}", holds())
        await client.until("sandboxes", f"s{number}", holds(reason="DriveInUse" if number % 2 else "Paused"))
    await client.until("drives", "held", lambda item: item["status"]["waiters"] == size // 2)
    await until_settled(client)


def versions(client: Client) -> set[tuple[str, str]]:
    def version(plural: str, meta: Json) -> str:
        # A pod's status is its kubelet's.
        fields = ["uid", "generation", "labels", "annotations"] if plural == "pods" else ["resourceVersion"]
        return str([meta.get(field) for field in fields])

    return {
        (f"{plural}/{name}", version(plural, item["metadata"]))
        for plural, table in client.items.items()
        for name, item in table.items()
    }


async def measure(client: Client, idle: float) -> Figures:
    old, before, written = await operators(client), versions(client), await writes()
    await client.call("DELETE", OPERATORS)
    started = await until_settled(client, not_among=old)
    seconds = time.time() - min(each["process_start_time_seconds"] for each in started.values())
    await kubectl("-n", "sandgate-system", "wait", "--for=delete", *(f"pod/{pod}" for pod in old))
    # Kubernetes has yet to mark the new pods ready, and to say so in several objects.
    await asyncio.sleep(10)

    addresses = await operators(client)
    resting, written_since = [await scrape(addresses[pod]) for pod in started], await writes()
    await asyncio.sleep(idle)
    rested, written_last = [await scrape(addresses[pod]) for pod in started], await writes()
    cpu = "process_cpu_seconds_total"
    return Figures(
        seconds=seconds,
        cpu=[each[cpu] for each in started.values()],
        peak_mib=[await peak_mib(pod) for pod in started],
        idle_cpu=[last[cpu] - first[cpu] for first, last in zip(resting, rested, strict=True)],
        restart_writes=written_since - written,
        idle_writes=written_last - written_since,
        changed=sorted(name for name, _ in versions(client) - before),
    )


def show(size: int, figures: Figures) -> None:
    def both(values: list[float]) -> str:
        return " and ".join(f"{each:.1f}" for each in values)

    print(f"\n{size:,} Drives and {size:,} Sandboxes (the leader, and the other replica)")
    for what, figure in (
        ("peak memory, MiB", both(figures.peak_mib)),
        ("until all is looked at, s", f"{figures.seconds:.1f}"),
        ("CPU until then, s", both(figures.cpu)),
        ("CPU while idle, s", both(figures.idle_cpu)),
        ("objects changed", f"{len(figures.changed)} {figures.changed[:5]}"),
        ("writes in the restart, by anyone", dict(figures.restart_writes)),
        ("writes while idle, by anyone", dict(figures.idle_writes)),
    ):
        print(f"  {what:34} {figure}", flush=True)


def misses(small: Figures, large: Figures) -> list[str]:
    targets = {
        f"under {MAX_MIB} MiB": max(large.peak_mib) < MAX_MIB,
        "no writes while idle": not any(
            each.changed or each.idle_writes.keys() - KUBELETS for each in (small, large)
        ),
        "linear growth": large.seconds <= 10 * small.seconds
        and sum(large.cpu) <= 10 * sum(small.cpu)
        and max(large.peak_mib) <= 10 * max(small.peak_mib),
    }
    return [name for name, met in targets.items() if not met]


def empty_store(namespace: str) -> None:
    """Or the deleted Drives would stay in the trash for a week."""
    script = pathlib.Path(__file__).parents[1] / "dev/s3.sh"
    said = subprocess.run([script, "env"], capture_output=True, text=True, check=True).stdout
    config = {key.lower(): value for key, _, value in (line.partition("=") for line in said.splitlines())}
    store = obstore.store.S3Store(
        "sandgate",
        prefix="dev",
        endpoint=config["aws_endpoint_url"],
        region=config["aws_region"],
        access_key_id=config["aws_access_key_id"],
        secret_access_key=config["aws_secret_access_key"],
        client_options={"allow_http": True},
    )
    store.delete(
        [f"index/{namespace}", *(each["path"] for each in store.list(f"namespaces/{namespace}").collect())]
    )


async def main(size: int, idle: float) -> bool:
    namespace, results = None, []
    try:
        async with connected("sandboxes", "drives", "sandboxtemplates", "pods") as client:
            if (await client.operator_settings())["store"]["url"] != "s3://sandgate/dev":
                raise SystemExit("this needs the S3 server; run `make install-s3`")
            namespace = client.namespace
            paths = [{"name": "workspace", "mountPath": "/workspace"}]
            await client.create("sandboxtemplates", "SandboxTemplate", "t", {"volumeMounts": paths})
            await client.create("drives", "Drive", "held", {})
            mounts = [{"drive": "held", "mountPoint": "/workspace"}]
            await client.create("sandboxes", "Sandbox", "holder", {"template": "t", "mounts": mounts})
            await client.until("sandboxes", "holder", holds())
            for each in (size // 10, size):
                began = time.monotonic()
                await grow(client, each)
                print(f"\nGrowing to {each:,} took {time.monotonic() - began:.0f} s.")
                results.append(await measure(client, idle))
                show(each, results[-1])
    finally:
        if namespace:
            began = time.monotonic()
            await kubectl("wait", "--for=delete", f"namespace/{namespace}", f"--timeout={PATIENCE}s")
            empty_store(namespace)
            print(f"\nDeleting it all took {time.monotonic() - began:.0f} s.")
    for target in (missed := misses(*results)):
        print(f"Missed: {target}")
    return not missed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=2000, help="how many Drives, and how many Sandboxes")
    parser.add_argument("--idle", type=float, default=130, help="for how many seconds to watch it rest")
    arguments = parser.parse_args()
    sys.exit(0 if asyncio.run(main(max(arguments.size, 20), arguments.idle)) else 1)
