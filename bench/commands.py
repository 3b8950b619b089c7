"""What does a command cost through the Python client, beside a Kubernetes exec in a plain pod?

Prints a table, and exits 1 if a target is missed. docs/reference/performance.md has the method.
"""

import argparse
import asyncio
import pathlib
import statistics
import subprocess
import sys
import time
from collections.abc import Awaitable, Callable

from claims import SETTLE_SECONDS, fill_pool, plain_pod, spread
from client import Client, connected, holds

import sandgate

MAX_SHARE_OF_EXEC, MIN_FIRST_ANSWER_RATIO = 0.5, 5
# Reading a file may cost this much of a command, which allows for the noise between two equal things.
MAX_READ_RATIO = 1.1
AT_ONCE = 100
FLOOD_MIB, MAX_GROWTH_MIB = 1024, 100
PROCESSES = {"operator": b"sandgate_operator\0", "agent": b"sandgate_agent.node\0"}

Rows = list[tuple[str, str]]


async def timed(work: Awaitable[object]) -> float:
    start = time.perf_counter()
    await work
    return time.perf_counter() - start


async def claim(client: sandgate.AsyncClient, name: str) -> sandgate.AsyncSandbox:
    box = await client.sandboxes.create(
        name,
        template="t",
        mounts={"/workspace": "d"},
        acls={"/workspace/**": "rw", "/workspace/**/.env": "deny"},
        labels={"team": "a"},
    )
    await box.run(["true"], check=True)
    if not box.document["status"]["warm"]:
        raise SystemExit(f"{name} started cold")
    return box


async def first_answers(
    cluster: Client, client: sandgate.AsyncClient, rounds: int, image: str
) -> tuple[Rows, bool]:
    async def plain_answer(name: str) -> None:
        await plain_pod(cluster, name, image)
        await cluster.exec(name, "true")

    plain, warm = [], []
    for number in range(rounds + 1):
        await fill_pool(cluster, 2)
        plain.append(await timed(plain_answer(f"plain{number}")))
        await asyncio.sleep(SETTLE_SECONDS)
        warm.append(await timed(claim(client, f"warm{number}")))
        await asyncio.gather(
            cluster.delete("pods", f"plain{number}"), cluster.delete("sandboxes", f"warm{number}")
        )
    # The first round opens connections.
    ratio = statistics.median(plain[1:]) / statistics.median(warm[1:])
    return [
        ("plain pod, to the first answer", spread(plain[1:])),
        ("warm claim, to the first answer", spread(warm[1:])),
        ("ratio of the medians", f"{ratio:.1f} (target: at least {MIN_FIRST_ANSWER_RATIO})"),
    ], ratio >= MIN_FIRST_ANSWER_RATIO


async def round_trips(cluster: Client, box: sandgate.AsyncSandbox, rounds: int) -> tuple[Rows, bool]:
    await box.files.write("/workspace/small", "x" * 2000)
    kinds: dict[str, Callable[[], Awaitable[object]]] = {
        "exec in a plain pod": lambda: cluster.exec("plain", "true"),
        'run(["true"])': lambda: box.run(["true"], check=True),
        'run("true"), in bash': lambda: box.run("true", check=True),
        'run(["cat", FILE])': lambda: box.run(["cat", "small"], check=True),
        "files.read of 2 kB": lambda: box.files.read("/workspace/small"),
        "files.write of 2 kB": lambda: box.files.write("/workspace/other", "x" * 2000),
    }
    samples: dict[str, list[float]] = {name: [] for name in kinds}
    # Each kind runs back to back, so that it pays for what it leaves to be done. They take turns in batches.
    for _ in range(rounds):
        for name, call in kinds.items():
            samples[name] += [await timed(call()) for _ in range(10)]
    execs, runs, _, cats, reads, _ = map(statistics.median, samples.values())
    rows = [(name, spread(seconds)) for name, seconds in samples.items()]
    rows.append(("run to exec", f"{runs / execs:.2f} (target: at most {MAX_SHARE_OF_EXEC})"))
    rows.append(
        (
            "files.read to run",
            f"{reads / runs:.2f} (target: at most {MAX_READ_RATIO}); to cat {reads / cats:.2f}",
        )
    )
    return rows, runs / execs <= MAX_SHARE_OF_EXEC and reads / runs <= MAX_READ_RATIO


async def at_once(box: sandgate.AsyncSandbox) -> tuple[Rows, bool]:
    start = time.perf_counter()
    results = await asyncio.gather(*(box.run(f"sleep 1; echo {each}") for each in range(AT_ONCE)))
    right = sum(result.stdout == f"{each}\n" for each, result in enumerate(results))
    figure = f"{right} right answers in {time.perf_counter() - start:.1f} s"
    return [(f"{AT_ONCE} commands of 1 s at once", figure)], right == AT_ONCE


def resident_mib() -> dict[str, float]:
    """By kind of process. The local cluster's processes are this machine's own."""
    found = dict.fromkeys(["client", *PROCESSES], 0.0)
    for process in (pathlib.Path("/proc/self"), *pathlib.Path("/proc").glob("[0-9]*")):
        try:
            command, pages = (process / "cmdline").read_bytes(), (process / "statm").read_text().split()[1]
        except OSError:
            continue
        kinds = (
            ["client"]
            if process.name == "self"
            else [name for name, end in PROCESSES.items() if command.endswith(end)]
        )
        for kind in kinds:
            found[kind] += int(pages) / 256
    if not all(found.values()):
        raise SystemExit("this needs the local cluster, to see the operator's and the agent's memory")
    return found


async def flood(box: sandgate.AsyncSandbox) -> tuple[Rows, bool]:
    before, received = resident_mib(), 0
    peak = dict(before)

    def count(piece: sandgate.Output) -> None:
        nonlocal received
        received += len(piece.data)

    unread = await box.start("yes", detach=True)
    reading = asyncio.create_task(
        timed(box.run(f"yes | head -c {FLOOD_MIB}M", on_output=count, max_output=0))
    )
    while not (await asyncio.wait([reading], timeout=0.5))[0]:
        peak = {kind: max(peak[kind], now) for kind, now in resident_mib().items()}
    await unread.kill()
    growth = {kind: peak[kind] - before[kind] for kind in peak}
    return [
        (f"{FLOOD_MIB} MiB of output, beside `yes`", f"{received / 2**20 / reading.result():.0f} MiB/s"),
        ("growth of memory meanwhile", ", ".join(f"{kind} {mib:.0f} MiB" for kind, mib in growth.items())),
    ], received == FLOOD_MIB << 20 and max(growth.values()) < MAX_GROWTH_MIB


def start_up(release: pathlib.Path, rounds: int) -> tuple[Rows, bool]:
    """The command's start, beside another checkout's. Both run on this environment's libraries."""
    root, rows, met = pathlib.Path(__file__).resolve().parents[1], [], True
    for arguments in (["--help"], ["check", str(root / "examples/broker.yaml")]):
        samples: dict[pathlib.Path, list[float]] = {release: [], root: []}
        for checkout in [release, root] * (rounds + 1):
            env = {"PYTHONPATH": ":".join(str(checkout / each) for each in ("core", "cli", "fuse-agent"))}
            command = [sys.executable, "-c", "from sandgate_cli.main import main; exit(main())", *arguments]
            start = time.perf_counter()
            subprocess.run(command, env=env, check=True, capture_output=True)
            samples[checkout].append(time.perf_counter() - start)
        # The first round compiles.
        old, new = (statistics.median(each[1:]) for each in samples.values())
        rows.append((f"sandgate {arguments[0]}", f"{new * 1000:.0f} ms, {new / old:.2f} of {release.name}'s"))
        met &= new / old <= 1.05
    return rows, met


async def main(rounds: int, release: pathlib.Path | None) -> bool:
    async with (
        connected("pods", "sandboxes", "sandboxtemplates", "drives") as cluster,
        sandgate.AsyncClient(namespace=cluster.namespace) as client,
    ):
        settings = await cluster.operator_settings()
        paths = [{"name": "workspace", "mountPath": "/workspace"}]
        await cluster.create("sandboxtemplates", "SandboxTemplate", "t", {"volumeMounts": paths})
        await cluster.create("drives", "Drive", "d", {"permissions": [{"labels": {"team": "a"}}]})
        await cluster.until("drives", "d", holds())

        parts = [await first_answers(cluster, client, rounds, settings["workspaceImage"])]
        await fill_pool(cluster, 2)
        await plain_pod(cluster, "plain", settings["workspaceImage"])
        box = await claim(client, "s")
        await fill_pool(cluster, 2)
        parts += [await round_trips(cluster, box, rounds), await at_once(box), await flood(box)]
        if release:
            parts.append(start_up(release, rounds))
    for what, figure in (row for rows, _ in parts for row in rows):
        print(f"{what:38} {figure}")
    return all(met for _, met in parts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--rounds", type=int, default=20, help="how many starts, and batches of ten calls, of each kind"
    )
    parser.add_argument(
        "--against", type=pathlib.Path, help="a checkout whose command's start-up to compare with"
    )
    arguments = parser.parse_args()
    sys.exit(0 if asyncio.run(main(max(arguments.rounds, 2), arguments.against)) else 1)
