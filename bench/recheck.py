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
# Each denies the README. Names are searched for the first's text. The second has none, so each is judged.
CHANGES = {
    "a rule with a name": "/workspace/**/README.md",
    "a rule of wildcards": "/workspace/**/[R][E]*[.]??",
}


def measure(subject: scale.Subject, home: Path, checkout: Path | None) -> dict[str, float]:
    """For each change, the seconds from SIGHUP to `applied`, with this source or another checkout's."""
    rules, mount = home / "acls.json", home / "mount"
    rules.write_text(json.dumps(OPEN))
    environment = dict(os.environ)
    if checkout:
        environment["PYTHONPATH"] = ":".join(str(checkout / part) for part in ("core", "cli", "fuse-agent"))
    command = [Path(sys.executable).with_name("sandgate"), "mount", subject.url]
    command += [f"{scale.NAMESPACE}/{subject.name}", mount, "--state", home / "state", "--acls", rules]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as server:

        def apply(wanted: list[dict[str, str]]) -> float:
            rules.write_text(json.dumps(wanted))
            started = time.perf_counter()
            server.send_signal(signal.SIGHUP)
            if server.stdout is None or server.stdout.readline() != "applied\n":
                raise SystemExit("the new rules were not applied")
            return time.perf_counter() - started

        try:
            if server.stdout is None or server.stdout.readline() != "mounted\n":
                raise SystemExit("sandgate mount did not start")
            find = ["find", str(mount), "-mindepth", "1", "-printf", "%s\n"]
            if (
                subprocess.run(find, stdout=subprocess.PIPE, check=True).stdout.count(b"\n")
                != subject.entries
            ):
                raise SystemExit("find did not see every name")
            seconds = {}
            for change, path in CHANGES.items():
                apply(OPEN)
                (mount / "README.md").stat()
                seconds[change] = apply([*OPEN, {"path": path, "access": "deny"}])
                if os.access(mount / "README.md", os.F_OK):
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
        now = measure(subject, Path(tempfile.mkdtemp(dir=scratch)), None)
        met = max(now.values()) <= MAX_SECONDS
        for change, seconds in now.items():
            print(
                f"{subject.entries:,} cached names, {change}: {seconds:.2f} s (at most {MAX_SECONDS})",
                flush=True,
            )
        other = arguments.against and measure(subject, Path(tempfile.mkdtemp(dir=scratch)), arguments.against)
        for change, seconds in (other or {}).items():
            met &= (gain := seconds / now[change]) >= MIN_GAIN
            print(f"the other, {change}: {seconds:.1f} s, {gain:.0f} times as long (at least {MIN_GAIN})")
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
