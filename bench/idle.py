"""What does an idle Sandbox cost its node in Sandgate's memory and CPU?

Prints a table, and exits 1 if a target is missed. docs/reference/performance.md has the method.
"""

import argparse
import asyncio
import collections
import contextlib
import pathlib
import sys
import time
from typing import NamedTuple

from client import Client, connected, holds

MAX_MIB = 15
# Of one core, for each Sandbox.
MAX_CPU = 0.0005
NODE, AT_ONCE, SETTLE_SECONDS = "node1", 10, 20
NODE_SH = pathlib.Path(__file__).parents[1] / "dev/node.sh"
# A line for each of our processes on the node: its part, its PSS in KiB, and its CPU time in ns.
SURVEY = r"""
for proc in /proc/[0-9]*; do
  case $(readlink $proc/exe):$(tr '\0' ' ' <$proc/cmdline) in
    *python*:*sandgate_agent.node.workers.fork_server*) part=workers ;;
    *python*:*sandgate_agent.node.keeper*) part=keeper ;;
    *python*:*sandgate_agent.node*) part=agent ;;
    /var/lib/sandgate/busybox:*) part=launchers ;;
    *) continue ;;
  esac
  cpu=$(awk '{n += $1} END {printf "%.0f", n}' $proc/task/*/schedstat)
  echo $part $(awk '/^Pss:/ {print $2}' $proc/smaps_rollup) $cpu
done 2>/dev/null
"""
PARTS = "workers", "launchers", "agent", "keeper"


class Cost(NamedTuple):
    mib: collections.Counter[str]
    # The share of one core.
    cpu: collections.Counter[str]


async def survey() -> Cost:
    process = await asyncio.create_subprocess_exec(
        NODE_SH, "exec", NODE, "sh", "-c", SURVEY, stdout=asyncio.subprocess.PIPE
    )
    found = Cost(collections.Counter(), collections.Counter())
    for line in (await process.communicate())[0].decode().splitlines():
        with contextlib.suppress(ValueError):  # it ended while it was read
            part, kib, nanoseconds = line.split()
            found.mib[part] += int(kib) / 1024
            found.cpu[part] += int(nanoseconds) / 1e9
    return found


async def measure(seconds: float) -> Cost:
    await asyncio.sleep(SETTLE_SECONDS)
    start, first = time.monotonic(), await survey()
    await asyncio.sleep(seconds)
    took, last = time.monotonic() - start, await survey()
    return Cost(
        last.mib, collections.Counter({part: (last.cpu[part] - first.cpu[part]) / took for part in PARTS})
    )


async def start(client: Client, name: str) -> None:
    mounts = [
        {"drive": name, "mountPoint": "/workspace", "acls": [{"path": "/workspace/**", "access": "rw"}]}
    ]
    await client.create("drives", "Drive", name, {})
    await client.create("sandboxes", "Sandbox", name, {"template": "t", "mounts": mounts})
    await client.until("sandboxes", name, holds())
    await client.run(name, "cp -r /usr/lib/python3.11/json /workspace; cat /workspace/json/*.py >/dev/null")


async def main(count: int, seconds: float) -> bool:
    async with connected("sandboxes") as client:
        template = {
            "volumeMounts": [{"name": "workspace", "mountPath": "/workspace"}],
            "pod": {"nodeSelector": {"kubernetes.io/hostname": NODE}},
        }
        await client.create("sandboxtemplates", "SandboxTemplate", "t", template)
        empty, names = await measure(seconds), [f"s{number}" for number in range(count)]
        for first in range(0, count, AT_ONCE):
            await asyncio.gather(*(start(client, name) for name in names[first : first + AT_ONCE]))
        full = await measure(seconds)
        await client.delete("sandboxes", *names)

    if not all(full.mib[part] for part in PARTS):
        raise SystemExit(f"some of our processes were not found: {dict(full.mib)}")
    print(f"{'':10}{'MiB, empty':>12}{f'at {count}':>10}{'each':>8}{'CPU, empty':>14}{f'at {count}':>10}")
    for part in PARTS:
        mib = (
            f"{empty.mib[part]:12.1f}{full.mib[part]:10.1f}{(full.mib[part] - empty.mib[part]) / count:8.2f}"
        )
        print(f"{part:10}{mib}{empty.cpu[part]:14.3%}{full.cpu[part]:10.3%}")
    each, cpu = full.mib.total() / count, (full.cpu.total() - empty.cpu.total()) / count
    print(f"\nAll memory, shared among {count}: {each:.1f} MiB each (target: at most {MAX_MIB})")
    print(f"Added CPU: {cpu:.4%} of a core each (target: at most {MAX_CPU:.2%})")
    return each <= MAX_MIB and cpu <= MAX_CPU


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sandboxes", type=int, default=50, help="how many, all on one node")
    parser.add_argument("--seconds", type=float, default=60, help="for how long to watch them rest")
    arguments = parser.parse_args()
    sys.exit(0 if asyncio.run(main(max(arguments.sandboxes, 1), arguments.seconds)) else 1)
