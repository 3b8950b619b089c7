"""Do mark, diff, undo and merge cost what changed, or what the Drive holds? And what do marks and drafts add?

Prints a table, and exits 1 if a target is missed. docs/reference/performance.md has the method.
"""

import argparse
import asyncio
import collections
import pathlib
import random
import statistics
import subprocess
import sys
import tempfile

from claims import SETTLE_SECONDS, fill_pool, spread
from client import Client, connected
from commands import Rows, timed
from scale import Subject

import sandgate
from sandgate_agent.store import backends

CHANGED = 10
MAX_SCALE_RATIO, MAX_MARK_RATIO, MAX_DRAFT_RATIO = 2, 2, 1.5


def fill(url: str, namespace: str, name: str, files: int) -> list[str]:
    """Write the Drive straight to the store. Returns paths from all over it."""
    with tempfile.TemporaryDirectory() as scratch:
        subject = Subject(
            url, backends.open_store(url), pathlib.Path(scratch), name, files, namespace=namespace
        )
        subject.fill()
    return [b"/".join(path).decode() for path, _ in subject.samples]


async def scale(client: sandgate.AsyncClient, paths: dict[str, list[str]], rounds: int) -> tuple[Rows, bool]:
    samples: dict[tuple[str, str], list[float]] = collections.defaultdict(list)
    chance, boxes = random.Random(0), {}
    for name in paths:
        boxes[name] = [
            await client.sandboxes.create(template="t", mounts={"/workspace": name}, draft=draft)
            for draft in (False, True)
        ]

    async def edit(box: sandgate.AsyncSandbox, chosen: list[str]) -> None:
        await box.run(["sh", "-c", 'for f; do echo more >>"$f"; done', "-", *chosen], check=True)

    for number in range(rounds + 1):
        for name, (writer, drafter) in boxes.items():
            drive, chosen = await client.drives.get(name), chance.sample(paths[name], CHANGED)
            start = await writer.mark()
            await edit(writer, chosen)
            seconds = {"mark": await timed(writer.mark())}
            diff, undone = asyncio.ensure_future(writer.diff(start)), None
            seconds["diff"] = await timed(diff)
            seconds["undo"] = await timed(undone := asyncio.ensure_future(writer.undo(start)))
            await edit(drafter, chosen)
            seconds["merge"] = await timed(merged := asyncio.ensure_future(drive.merge(drafter.draft or "")))
            if {len(each.result().changes) for each in (diff, undone, merged)} != {CHANGED}:
                raise SystemExit(f"{name}: not {CHANGED} files were compared, undone and merged")
            await asyncio.sleep(SETTLE_SECONDS)
            # The first round opens connections.
            for what, each in seconds.items() if number else ():
                samples[what, name].append(each)
    for box in (each for pair in boxes.values() for each in pair):
        await box.delete()

    rows, ratios = [], []
    for what in ("mark", "diff", "undo", "merge"):
        small, large = (statistics.median(samples[what, name]) for name in paths)
        ratios.append(large / small)
        rows.append(
            (
                what,
                f"{small * 1000:.0f} ms and {large * 1000:.0f} ms: {ratios[-1]:.2f} (target: "
                f"at most {MAX_SCALE_RATIO})",
            )
        )
    return rows, max(ratios) <= MAX_SCALE_RATIO


def compared(samples: dict[str, list[float]], target: float) -> tuple[Rows, bool]:
    without, with_it = map(statistics.median, samples.values())
    rows = [(name, spread(seconds)) for name, seconds in samples.items()]
    return [
        *rows,
        ("ratio of the medians", f"{with_it / without:.2f} (target: at most {target})"),
    ], with_it / without <= target


async def marked_runs(client: sandgate.AsyncClient, rounds: int) -> tuple[Rows, bool]:
    samples: dict[str, list[float]] = {'run(["true"])': [], "with mark=True": []}
    async with await client.sandboxes.create(template="t", mounts={"/workspace": "small"}) as box:
        await box.mark()
        await asyncio.sleep(5)
        for _ in range(rounds):
            for mark, seconds in zip((False, True), samples.values(), strict=True):
                seconds += [await timed(box.run(["true"], check=True, mark=mark)) for _ in range(10)]
    return compared(samples, MAX_MARK_RATIO)


async def claims(cluster: Client, client: sandgate.AsyncClient, rounds: int) -> tuple[Rows, bool]:
    samples: dict[str, list[float]] = {"warm claim": [], "with a draft": []}
    for _ in range(rounds):
        for draft, seconds in zip((False, True), samples.values(), strict=True):
            await fill_pool(cluster, 2)
            claim = asyncio.ensure_future(
                client.sandboxes.create(template="t", mounts={"/workspace": "small"}, draft=draft)
            )
            seconds.append(await timed(claim))
            if not claim.result().document["status"]["warm"]:
                raise SystemExit("a Sandbox started cold")
            await claim.result().delete()
    return compared(samples, MAX_DRAFT_RATIO)


async def main(rounds: int, files: int) -> bool:
    async with (
        connected("pods", "sandboxtemplates") as cluster,
        sandgate.AsyncClient(namespace=cluster.namespace) as client,
    ):
        url = (await cluster.operator_settings())["store"]["url"]
        if not url:
            raise SystemExit("this needs the S3 server; run `make install-s3`")
        sizes = {"small": 1000, "large": files}
        paths = {
            name: await asyncio.to_thread(fill, url, cluster.namespace, name, count)
            for name, count in sizes.items()
        }
        subprocess.run(["sync"], check=True)
        for name in sizes:
            await client.drives.create(name)
        mount = {"name": "workspace", "mountPath": "/workspace"}
        await cluster.create("sandboxtemplates", "SandboxTemplate", "t", {"volumeMounts": [mount]})
        parts = [
            await scale(client, paths, rounds),
            await marked_runs(client, rounds),
            await claims(cluster, client, rounds),
        ]
    print(f"{CHANGED} changed files, among 1,000 and among {files:,}")
    for what, figure in (row for rows, _ in parts for row in rows):
        print(f"{what:22} {figure}")
    return all(met for _, met in parts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=15, help="how many of each")
    parser.add_argument("--files", type=int, default=1_000_000, help="in the large Drive")
    arguments = parser.parse_args()
    sys.exit(0 if asyncio.run(main(max(arguments.rounds, 2), arguments.files)) else 1)
