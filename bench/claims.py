"""How much sooner is a warm claim with a Drive Ready than a plain pod, and what do pause and resume cost?

Prints a table, and exits 1 if a target is missed. docs/reference/performance.md has the method.
"""

import argparse
import asyncio
import statistics
import sys
import time

from client import Client, Json, connected, holds

MIN_RATIO, MAX_SECOND_UPLOAD = 10, 1 << 20
BURST = 20
# Both kinds of start begin on a cluster that has finished with the one before.
SETTLE_SECONDS = 1.5
RULES = [{"path": "/workspace/**", "access": "rw"}, {"path": "/workspace/**/.env", "access": "deny"}]


async def fill_pool(client: Client, size: int) -> None:
    await client.edit("sandboxtemplates", "t", {"pool": {"minIdle": size}})

    def pooled() -> list[Json]:
        return [
            pod
            for pod in client.items["pods"].values()
            if "sandgate.dev/pool" in pod["metadata"].get("labels", {})
        ]

    await client.when(lambda: len(pooled()) == size and all(map(holds(), pooled())))
    await client.until(
        "sandboxtemplates", "t", lambda item: holds("PoolFull")(item) and item["status"]["idle"] == size
    )
    await asyncio.sleep(SETTLE_SECONDS)


async def plain_pod(client: Client, name: str, image: str, *, token: bool = True) -> float:
    """As `kubectl run` makes it. Without the token it has no volume, which the kubelet starts far sooner."""
    container = {"name": "dev", "image": image, "command": ["sleep", "inf"]}
    spec = {
        "containers": [container],
        "terminationGracePeriodSeconds": 1,
        "automountServiceAccountToken": token,
    }
    start = time.perf_counter()
    await client.create("pods", "Pod", name, spec)
    return await client.until("pods", name, holds()) - start


async def claim(client: Client, name: str, drive: str) -> float:
    mount = {"drive": drive, "mountPoint": "/workspace", "acls": RULES}
    spec = {"template": "t", "mounts": [mount], "env": [{"name": "TASK", "value": name}]}
    start = time.perf_counter()
    await client.create("sandboxes", "Sandbox", name, spec, labels={"team": "a"})
    seconds = await client.until("sandboxes", name, holds()) - start
    if not client.items["sandboxes"][name]["status"]["warm"]:
        raise SystemExit(f"{name} started cold")
    return seconds


async def set_paused(client: Client, name: str, paused: bool) -> float:
    generation, start = client.items["sandboxes"][name]["metadata"]["generation"], time.perf_counter()
    await client.edit("sandboxes", name, {"paused": paused})
    done = holds(reason="Paused" if paused else "Ready")
    return (
        await client.until(
            "sandboxes", name, lambda item: item["metadata"]["generation"] > generation and done(item)
        )
        - start
    )


async def singles(client: Client, rounds: int, image: str) -> tuple[list[float], list[float], list[float]]:
    plain, bare, warm = [], [], []
    for number in range(rounds + 1):
        await fill_pool(client, 2)
        plain.append(await plain_pod(client, f"plain{number}", image))
        await asyncio.sleep(SETTLE_SECONDS)
        bare.append(await plain_pod(client, f"bare{number}", image, token=False))
        await asyncio.sleep(SETTLE_SECONDS)
        warm.append(await claim(client, f"warm{number}", "d0"))
        # Ready has to mean that the Drive is there, with what the last claim left.
        lines = await client.run(f"warm{number}", "echo >>/workspace/log; wc -l </workspace/log")
        if int(lines) != number + 1:
            raise SystemExit("a claim was Ready without its Drive")
        await asyncio.gather(
            client.delete("pods", f"plain{number}", f"bare{number}"),
            client.delete("sandboxes", f"warm{number}"),
        )
    # The first round opens connections.
    return plain[1:], bare[1:], warm[1:]


async def bursts(client: Client, image: str) -> tuple[list[float], list[float]]:
    numbers = range(BURST)
    await fill_pool(client, BURST)
    plain = await asyncio.gather(*(plain_pod(client, f"many{each}", image) for each in numbers))
    await client.delete("pods", *(f"many{each}" for each in numbers))
    await asyncio.sleep(SETTLE_SECONDS)
    warm = await asyncio.gather(*(claim(client, f"many{each}", f"d{each}") for each in numbers))
    await client.edit("sandboxtemplates", "t", {"pool": {"minIdle": 2}})
    await client.delete("sandboxes", *(f"many{each}" for each in numbers))
    return plain, warm


async def checkpoints(client: Client) -> tuple[list[tuple[str, str]], int]:
    def uploaded() -> int:
        return int(client.items["sandboxes"]["s"]["status"]["checkpoint"]["uploadedBytes"])

    await fill_pool(client, 2)
    await claim(client, "s", "d0")
    fill = (
        "mkdir /tmp/new; cd /tmp/new; head -c 50M /dev/urandom >big; head -c 50M /dev/urandom | split -b 50K"
    )
    look = "cat /tmp/new/* | sha256sum"
    before = await client.run("s", f"{fill}; {look}")
    await fill_pool(client, 2)
    rows = [("pause, 100 MiB changed", f"{await set_paused(client, 's', True):.2f} s")]
    await fill_pool(client, 2)
    rows.append(("resume, warm", f"{await set_paused(client, 's', False):.2f} s"))
    if await client.run("s", look) != before:
        raise SystemExit("the files did not come back")

    await client.run("s", "echo changed >>/tmp/new/big; echo changed >/tmp/new/xaa")
    await fill_pool(client, 2)
    first, start = client.items["sandboxes"]["s"]["status"]["checkpoint"], time.perf_counter()
    await client.create("sandboxsnapshots", "SandboxSnapshot", "second", {"sandbox": "s"})
    end = await client.until("sandboxes", "s", lambda item: item["status"]["checkpoint"] != first)
    rows.append(
        ("second checkpoint, two files edited", f"{end - start:.2f} s, {uploaded() / 1024:.0f} KiB uploaded")
    )
    return rows, uploaded()


def spread(seconds: list[float]) -> str:
    p50, p90 = statistics.median(seconds), statistics.quantiles(seconds, n=10, method="inclusive")[-1]
    return f"p50 {p50 * 1000:.0f} ms, p90 {p90 * 1000:.0f} ms, last {max(seconds) * 1000:.0f} ms"


async def main(rounds: int, only_singles: bool) -> bool:
    async with connected("pods", "sandboxes", "sandboxtemplates", "drives") as client:
        settings = await client.operator_settings()
        if not settings["store"]["url"]:
            raise SystemExit("this needs the S3 server; run `make install-s3`")
        paths = [{"name": "workspace", "mountPath": "/workspace"}]
        await client.create("sandboxtemplates", "SandboxTemplate", "t", {"volumeMounts": paths})
        for number in range(BURST):
            await client.create("drives", "Drive", f"d{number}", {"permissions": [{"labels": {"team": "a"}}]})
            await client.until("drives", f"d{number}", holds())

        plain, bare, warm = await singles(client, rounds, settings["workspaceImage"])
        ratio = statistics.median(plain) / statistics.median(warm)
        rows = [("plain pod", spread(plain)), ("warm claim with a Drive", spread(warm))]
        rows.append(("ratio of the medians", f"{ratio:.1f} (target: at least {MIN_RATIO})"))
        rows.append(("pod with no volume at all", spread(bare)))
        rows.append(("ratio to that", f"{statistics.median(bare) / statistics.median(warm):.1f}"))
        uploaded = 0
        if not only_singles:
            plain, warm = await bursts(client, settings["workspaceImage"])
            rows += [
                (f"{BURST} plain pods at once", spread(plain)),
                (f"{BURST} warm claims at once", spread(warm)),
            ]
            more, uploaded = await checkpoints(client)
            rows += more
    for what, figure in rows:
        print(f"{what:38} {figure}")
    return ratio >= MIN_RATIO and uploaded < MAX_SECOND_UPLOAD


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=30, help="how many single starts of each kind")
    parser.add_argument(
        "--only-singles", action="store_true", help="leave out the bursts and the checkpoints"
    )
    arguments = parser.parse_args()
    sys.exit(0 if asyncio.run(main(max(arguments.rounds, 2), arguments.only_singles)) else 1)
