"""Does a Drive's size change what it costs to attach, snapshot, fork, publish and walk it?

Prints a table, and exits 1 if a target is missed. docs/reference/performance.md has the method.
"""

import argparse
import contextlib
import itertools
import os
import random
import signal
import stat
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from counting import Counted

from sandgate_agent.drive import blocking, opening
from sandgate_agent.drive.base import options
from sandgate_agent.drive.format import rows
from sandgate_agent.drive.history import catalog, forks, snapshots
from sandgate_agent.store import backends, stores

NAMESPACE = "bench"
MAX_RATIO, MAX_UPLOAD_KIB, MAX_MEMORY_MIB = 1.5, 1024, 300
README_BYTES = 2000
USER = 1000  # of the default image
WORDS = [b"index", b"util", b"client", b"model", b"config", b"parser", b"test_api", b"handler", b"types"]
ENDINGS = [b".py", b".js", b".json", b".md", b".go", b".h"]


class Line(NamedTuple):
    what: str
    small: str
    large: str
    result: str
    target: str
    met: bool


class Subject:
    """One Drive, and the operations that are measured on it."""

    def __init__(
        self,
        url: str,
        store: stores.Store,
        scratch: Path,
        name: str,
        files: int,
        *,
        namespace: str = NAMESPACE,
    ) -> None:
        self.url, self.name, self.files, self._namespace = url, name, files, namespace
        self._store, self._scratch = store, scratch
        self._chance = random.Random(files)
        self.samples: list[tuple[tuple[bytes, ...], int]] = []  # paths and sizes
        self.entries = 0

    def fill(self) -> None:
        catalog.create(self._store, self._namespace, self.name)
        text = b" ".join(
            self._chance.choice(WORDS) + b"%x" % self._chance.getrandbits(16) for _ in range(50_000)
        )
        drive = self._open(self._store)
        folders = self._folders(drive)
        drive.write(
            drive.make(rows.ROOT, b"README.md", stat.S_IFREG | 0o644, uid=USER).ino, 0, text[:README_BYTES]
        )
        made = 1
        while made < self.files:
            parent, path = next(folders)
            for number in range(min(self.files - made, self._chance.randint(1, 39))):
                name = b"%s_%d%s" % (self._chance.choice(WORDS), number, self._chance.choice(ENDINGS))
                size = min(1 + int(self._chance.lognormvariate(6.5, 1.2)), len(text) // 2)
                start = self._chance.randrange(len(text) // 2)
                drive.write(
                    drive.make(parent, name, stat.S_IFREG | 0o644, uid=USER).ino,
                    0,
                    text[start : start + size],
                )
                if (made - 1) % max(1, self.files // 1000) == 0:
                    self.samples.append(((*path, name), size))
                made += 1
        drive.close()
        self.entries += made

    def attach(self, number: int) -> float:
        started = time.perf_counter()
        drive = self._open(self._store)
        drive.lookup(rows.ROOT, b"README.md")
        elapsed = time.perf_counter() - started
        drive.close()
        return elapsed

    def attach_top_file(self, number: int) -> float:
        return self._attach((b"README.md",), README_BYTES)

    def attach_deep_file(self, number: int) -> float:
        return self._attach(*self._chance.choice(self.samples))

    def _attach(self, path: tuple[bytes, ...], size: int) -> float:
        started = time.perf_counter()
        drive = self._open(self._store)
        data = drive.read(_resolve(drive, path), 0, 4096)
        elapsed = time.perf_counter() - started
        drive.close()
        if len(data) != min(size, 4096):
            raise SystemExit(f"read {len(data)} bytes of a file that has {size}")
        return elapsed

    def snapshot(self, number: int) -> float:
        started = time.perf_counter()
        snapshots.take(self._store, self._namespace, f"{self.name}-{number}", drive=self.name, uid=None)
        return time.perf_counter() - started

    def fork(self, number: int) -> float:
        started = time.perf_counter()
        forks.from_drive(
            self._store,
            self._namespace,
            f"{self.name}-{number}",
            drive=self.name,
            metadata=catalog.Metadata(),
        )
        return time.perf_counter() - started

    def publish(self) -> int:
        """Bytes uploaded for a change to one file."""
        counted = Counted(self._store)
        drive = self._open(counted)
        ino = _resolve(drive, self._chance.choice(self.samples)[0])
        counted.uploads.clear()
        drive.write(ino, 0, b"#")
        drive.flush()
        uploaded = sum(counted.uploads)
        drive.close()
        return uploaded

    def walk(self) -> float:
        """The peak resident memory, in MiB, of `sandgate mount` under a `find` that stats everything."""
        home = Path(tempfile.mkdtemp(dir=self._scratch))
        program, mount = Path(sys.executable).with_name("sandgate"), home / "mount"
        command = [
            program,
            "mount",
            self.url,
            f"{self._namespace}/{self.name}",
            mount,
            "--state",
            home / "state",
        ]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            try:
                if process.stdout is None or process.stdout.readline() != "mounted\n":
                    raise SystemExit("sandgate mount did not start")
                find = ["find", str(mount), "-mindepth", "1", "-printf", "%s %T@\n"]
                seen = subprocess.run(find, stdout=subprocess.PIPE, check=True).stdout.count(b"\n")
                status = Path(f"/proc/{process.pid}/status").read_text()
            finally:
                process.send_signal(signal.SIGTERM)
        if seen != self.entries:
            raise SystemExit(f"find saw {seen} of {self.entries} entries")
        return int(status.partition("VmHWM:")[2].split()[0]) / 1024

    def _folders(self, drive: blocking.Blocking) -> Iterator[tuple[int, tuple[bytes, ...]]]:
        """Projects of 40 packages of 5 folders each, made in the order of an unpacked archive."""

        def make(parent: int, name: bytes) -> int:
            self.entries += 1
            return int(drive.make(parent, name, stat.S_IFDIR | 0o755, uid=USER).ino)

        for project in (b"project-%d" % number for number in itertools.count()):
            top = make(rows.ROOT, project)
            for package in (b"package-%d" % number for number in range(40)):
                middle = make(top, package)
                for folder in b"src", b"lib", b"tests", b"docs", b"dist":
                    yield make(middle, folder), (project, package, folder)

    def _open(self, store: Any) -> blocking.Blocking:
        """As the writer, on a node that has never seen the Drive."""
        home = tempfile.mkdtemp(dir=self._scratch)
        settings = options.Options(
            store_url=self.url,
            namespace=self._namespace,
            name=self.name,
            state_dir=f"{home}/state",
            cache_dir=f"{home}/cache",
        )
        return blocking.Blocking(opening.open_drive(settings, store=store))


def _resolve(drive: blocking.Blocking, path: tuple[bytes, ...]) -> int:
    ino = rows.ROOT
    for name in path:
        ino = drive.lookup(ino, name).ino
    return ino


@contextlib.contextmanager
def serving(kind: str, scratch: Path) -> Iterator[str]:
    """The URL of an empty store."""
    if kind == "file":
        yield (scratch / "store").as_uri()
        return
    sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
    import s3server

    with s3server.Server(scratch / "s3") as server:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            del os.environ[name]
        os.environ.update(server.environment())
        yield f"s3://{s3server.BUCKET}/scale"


def measure(small: Subject, large: Subject, rounds: int) -> Iterator[Line]:
    operations = (
        Subject.attach,
        Subject.attach_top_file,
        Subject.attach_deep_file,
        Subject.snapshot,
        Subject.fork,
    )
    seconds: dict[tuple[object, Subject], list[float]] = {}
    for number, operation in itertools.product(range(rounds), operations):
        for subject in (small, large) if number % 2 else (large, small):
            seconds.setdefault((operation, subject), []).append(operation(subject, number))
    for operation in operations:
        few, many = (statistics.median(seconds[operation, subject]) * 1000 for subject in (small, large))
        figures = f"{few:.1f} ms", f"{many:.1f} ms", f"{many / few:.2f}x"
        # A walk down a path fetches names on demand, which is more than attaching. It is shown beside it.
        target = "" if operation is Subject.attach_deep_file else f"<= {MAX_RATIO}x"
        yield Line(
            operation.__name__.replace("_", " "), *figures, target, not target or many / few <= MAX_RATIO
        )

    few, many = (max(subject.publish() for _ in range(5)) / 1024 for subject in (small, large))
    figures = f"{few:.0f} KiB", f"{many:.0f} KiB", ""
    yield Line("publish one change", *figures, f"< {MAX_UPLOAD_KIB} KiB", max(few, many) < MAX_UPLOAD_KIB)

    few, many = small.walk(), large.walk()
    figures = f"{few:.0f} MiB", f"{many:.0f} MiB", ""
    yield Line("memory during find", *figures, f"< {MAX_MEMORY_MIB} MiB", many < MAX_MEMORY_MIB)


def several(text: str) -> int:
    if int(text) < 2:
        raise argparse.ArgumentTypeError("must be at least 2")
    return int(text)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", type=several, default=1_000, help="files in the small Drive")
    parser.add_argument("--large", type=several, default=1_000_000, help="files in the large Drive")
    parser.add_argument("--rounds", type=several, default=51, help="times that each operation is timed")
    parser.add_argument("--store", choices=["s3", "file"], default="s3", help="s3 starts a loopback server")
    arguments = parser.parse_args()

    row = "{:<20}{:>16}{:>18}{:>8}{:>13}  {}".format
    with (
        tempfile.TemporaryDirectory(prefix="sandgate-scale-") as scratch,
        serving(arguments.store, Path(scratch)) as url,
    ):
        store = backends.open_store(url)
        small = Subject(url, store, Path(scratch), "small", arguments.small)
        large = Subject(url, store, Path(scratch), "large", arguments.large)
        for subject in small, large:
            print(f"writing {subject.files:,} files to {url}", file=sys.stderr)
            subject.fill()
        print(row("", f"{small.files:,} files", f"{large.files:,} files", "ratio", "target", ""))
        missed = False
        for line in measure(small, large, arguments.rounds):
            print(row(*line[:-1], line.target and ("met" if line.met else "MISSED")), flush=True)
            missed |= not line.met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
