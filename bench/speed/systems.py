"""The file systems that are compared. A mount starts as on a new node, and ends with all in the store."""

import contextlib
import dataclasses
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Protocol

import inputs

PROGRAMS = Path(sys.executable).parent
RULES = 20
_CACHES = "attr", "entry", "dir-entry", "negative-entry", "open"


@dataclasses.dataclass
class Mounted:
    path: Path
    server: int | None = None

    def peak_mib(self) -> float:
        return int(Path(f"/proc/{self.server}/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024


class System(Protocol):
    def mounted(self, home: Path) -> contextlib.AbstractContextManager[Mounted]:
        """The same `home` has the same files again."""


@dataclasses.dataclass(frozen=True)
class S3:
    bucket: str
    # The AWS_* variables of a server on loopback.
    environment: Mapping[str, str]


def _environment(s3: S3 | None) -> dict[str, str]:
    own = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
    return own | {"AWS_EC2_METADATA_DISABLED": "true", **(s3.environment if s3 else {})}


class Disk:
    @contextlib.contextmanager
    def mounted(self, home: Path) -> Iterator[Mounted]:
        yield Mounted(home)


@dataclasses.dataclass(frozen=True)
class Sandgate:
    rules: int = RULES
    s3: S3 | None = None
    write_cache: bool = False

    @contextlib.contextmanager
    def mounted(self, home: Path) -> Iterator[Mounted]:
        node = Path(tempfile.mkdtemp(dir=home))
        (node / "acls.json").write_text(json.dumps(inputs.rules(self.rules)))
        store = f"s3://{self.s3.bucket}/{home.name}" if self.s3 else (home / "store").as_uri()
        options = ["--state", node / "state", "--acls", node / "acls.json", "--audit", node / "audit.jsonl"]
        command = [PROGRAMS / "sandgate", "mount", store, "bench/drive", node / "mount", *options]
        command += ["--write-cache"] if self.write_cache else []
        with subprocess.Popen(command, env=_environment(self.s3), stdout=subprocess.PIPE) as server:
            try:
                if server.stdout is None or server.stdout.readline() != b"mounted\n":
                    raise SystemExit("sandgate mount did not start")
                yield Mounted(node / "mount", server.pid)
            finally:
                server.send_signal(signal.SIGTERM)
        if server.returncode:
            raise SystemExit("sandgate mount did not publish everything")


@dataclasses.dataclass(frozen=True)
class JuiceFS:
    """With its metadata in a local SQLite file, no trash, and every cache that it has."""

    s3: S3 | None = None

    @contextlib.contextmanager
    def mounted(self, home: Path) -> Iterator[Mounted]:
        node, metadata = Path(tempfile.mkdtemp(dir=home)), f"sqlite3://{home}/metadata.db"
        if not (home / "metadata.db").exists():
            name = home.name.replace("_", "-") + "0"
            self._run("format", *self._storage(home), "--trash-days=0", metadata, name)
        options = [
            *("--no-usage-report", "--no-syslog", "--metrics=127.0.0.1:0", "--backup-meta=0"),
            *("--writeback", "-o", "writeback_cache", f"--cache-dir={node}/cache", "--readdir-cache"),
            *(f"--{each}-cache=1h" for each in _CACHES),
        ]
        path = node / "mount"
        path.mkdir()
        with self._start("mount", *options, metadata, str(path)) as server:
            try:
                while not path.is_mount():
                    if server.poll() is not None:
                        raise SystemExit("juicefs mount did not start")
                    time.sleep(0.05)
                yield Mounted(path)
            except BaseException:
                server.terminate()
                raise
            self._run("umount", "--flush", str(path))

    def _storage(self, home: Path) -> list[str]:
        if self.s3 is None:
            return ["--storage=file", f"--bucket={home}/store/"]
        variables = self.s3.environment
        return [
            "--storage=minio",
            f"--bucket={variables['AWS_ENDPOINT_URL']}/{self.s3.bucket}",
            f"--access-key={variables['AWS_ACCESS_KEY_ID']}",
            f"--secret-key={variables['AWS_SECRET_ACCESS_KEY']}",
        ]

    def _start(self, *arguments: str) -> "subprocess.Popen[bytes]":
        command = [str(PROGRAMS / "juicefs"), "--no-agent", "--quiet", *arguments]
        return subprocess.Popen(command, env=_environment(self.s3), stdout=subprocess.DEVNULL)

    def _run(self, *arguments: str) -> None:
        if self._start(*arguments).wait():
            raise SystemExit(f"juicefs {arguments[0]} failed")
