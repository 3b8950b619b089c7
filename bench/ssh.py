"""How fast does scp carry a large file, beside kubectl cp?

Prints a table, and exits 1 if the target is missed. docs/reference/performance.md has the method.
"""

import argparse
import asyncio
import filecmp
import os
import pathlib
import statistics
import subprocess
import sys
import tempfile
import time

from client import connected

import sandgate

MIB, MIN_SHARE = 256, 0.5


def timed(*command: str | pathlib.Path) -> float:
    start = time.perf_counter()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def measure(box: sandgate.Sandbox, folder: pathlib.Path, rounds: int) -> bool:
    config, source, back = folder / "config", folder / "source", folder / "back"
    config.write_bytes(subprocess.check_output(["sandgate", "ssh-config"]))
    with source.open("wb") as file:
        file.writelines(os.urandom(1 << 20) for _ in range(MIB))
    tools: dict[str, tuple[list[str | pathlib.Path], str]] = {
        "kubectl cp": (["kubectl", "cp"], f"{box.namespace}/{box.document['status']['podName']}:/tmp/file"),
        "scp": (["scp", "-F", config], f"{box.name}.{box.namespace}.sandgate:/tmp/file"),
    }
    seconds: dict[tuple[str, str], list[float]] = {}
    for _ in range(rounds):
        for name, (command, remote) in tools.items():
            seconds.setdefault((name, "up"), []).append(timed(*command, source, remote))
            seconds.setdefault((name, "down"), []).append(timed(*command, remote, back))
            if not filecmp.cmp(source, back, shallow=False):
                raise SystemExit(f"{name} changed the file")
            back.unlink()
            box.files.remove("/tmp/file")
    shares = []
    for way in ("up", "down"):
        theirs, ours = (MIB / statistics.median(seconds[name, way]) for name in tools)
        shares.append(ours / theirs)
        speeds = f"kubectl cp {theirs:.0f} MiB/s, scp {ours:.0f} MiB/s"
        print(f"{way:5} {speeds}: {ours / theirs:.2f} (target: at least {MIN_SHARE})")
    start = statistics.median(
        timed("ssh", "-F", config, f"{box.name}.{box.namespace}.sandgate", "true") for _ in range(rounds)
    )
    print(f"ssh HOST true: {start * 1000:.0f} ms")
    return min(shares) >= MIN_SHARE


async def main(rounds: int) -> bool:
    async with connected("sandboxes") as cluster:
        with sandgate.Client(namespace=cluster.namespace) as client, tempfile.TemporaryDirectory() as folder:
            os.environ["XDG_CONFIG_HOME"] = folder
            return measure(client.sandboxes.create("s"), pathlib.Path(folder), rounds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5, help="how many copies each way, by each program")
    sys.exit(0 if asyncio.run(main(parser.parse_args().rounds)) else 1)
