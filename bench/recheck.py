"""How long does a change of rules take when the kernel has cached many names?

Prints a table, and exits 1 if a target is missed. docs/reference/performance.md has the method.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import scale

from sandgate_agent.store import backends

MAX_SECONDS, MIN_GAIN = 3, 50
OPEN = [{"path": "/workspace/**", "access": "rw"}]
NARROWED = [*OPEN, {"path": "/workspace/**/README.md", "access": "deny"}]


def measure(subject: scale.Subject, home: Path, checkout: Path | None) -> float:
    """The seconds from SIGHUP to `applied`, with this source or with that of another checkout."""
    rules, mount = home / "acls.json", home / "mount"
    rules.write_text(json.dumps(OPEN))
    environment = dict(os.environ)
    if checkout:
        environment["PYTHONPATH"] = ":".join(str(checkout / part) for part in ("core", "cli", "fuse-agent"))
    command = [Path(sys.executable).with_name("sandgate"), "mount", subject.url]
    command += [f"{scale.NAMESPACE}/{subject.name}", mount, "--state", home / "state", "--acls", rules]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as server:
        try:
            if server.stdout is None or server.stdout.readline() != "mounted\n":
                raise SystemExit("sandgate mount did not start")
            find = ["find", str(mount), "-mindepth", "1", "-printf", "%s\n"]
            if (
                subprocess.run(find, stdout=subprocess.PIPE, check=True).stdout.count(b"\n")
                != subject.entries
            ):
                raise SystemExit("find did not see every name")
            rules.write_text(json.dumps(NARROWED))
            started = time.perf_counter()
            server.send_signal(signal.SIGHUP)
            applied, seconds = server.stdout.readline(), time.perf_counter() - started
            if applied != "applied\n" or os.access(mount / "README.md", os.F_OK):
                raise SystemExit("the new rules do not hold")
        finally:
            # Unmounted first, it has no cached names to look at again as it ends.
            subprocess.run(["fusermount3", "-uz", str(mount)], check=False)
    return seconds


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=scale.several, default=1_000_000)
    parser.add_argument("--against", type=Path, help="a checkout of an earlier release to compare with")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="sandgate-recheck-") as name:
        scratch = Path(name)
        url = (scratch / "store").as_uri()
        subject = scale.Subject(url, backends.open_store(url), scratch, "drive", arguments.files)
        subject.fill()
        seconds = measure(subject, Path(tempfile.mkdtemp(dir=scratch)), None)
        met = seconds <= MAX_SECONDS
        print(f"{subject.entries:,} cached names: {seconds:.2f} s (at most {MAX_SECONDS})", flush=True)
        if arguments.against:
            before = measure(subject, Path(tempfile.mkdtemp(dir=scratch)), arguments.against)
            met &= before / seconds >= MIN_GAIN
            print(f"the other: {before:.1f} s, {before / seconds:.0f} times as long (at least {MIN_GAIN})")
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
