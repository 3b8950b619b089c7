"""How many requests does a Drive make of its store, and how soon is a write published?

Prints a table, and exits 1 if a target is missed. docs/reference/performance.md has the method.
"""

import argparse
import concurrent.futures
import contextlib
import stat
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from counting import Counted

from sandgate_agent.drive import blocking, opening
from sandgate_agent.drive.base import options
from sandgate_agent.drive.format import rows
from sandgate_agent.drive.history import catalog
from sandgate_agent.store import backends

# A quarter of what the first release made in an hour: 20,467 PUTs for a log, and 7,260 requests for a reader.
MAX_LOG_PUTS, MAX_READER_REQUESTS, MAX_LAG = 5116, 1815, 2
SETTLING_SECONDS = 35
LINE = b"a line of the log, of about the usual length, with a time and a level in front of it\n"


class Subject:
    """A Drive of its own, as a writer or a reader has it open."""

    def __init__(self, home: Path, seconds: float) -> None:
        self._home, self._seconds, self._url = home, seconds, (home / "store").as_uri()
        self._store = backends.open_store(self._url)
        catalog.create(self._store, "bench", "drive")
        self.lag = 0.0

    def idle(self, *, writable: bool) -> dict[str, float]:
        counted = Counted(self._store)
        with self._open(counted, writable=writable):
            time.sleep(SETTLING_SECONDS)
            return self._hourly(counted, lambda: time.sleep(0.1))

    def log(self) -> dict[str, float]:
        counted = Counted(self._store)
        written: list[float] = []
        with self._open(counted, writable=True) as drive:
            ino = drive.make(rows.ROOT, b"log", stat.S_IFREG | 0o644).ino

            def append() -> None:
                drive.write(ino, len(written) * len(LINE), LINE)
                written.append(time.monotonic())
                time.sleep(0.05)
                published = catalog.describe(self._store, "bench", "drive")
                if missing := written[published.used_bytes // len(LINE) if published else 0 :]:
                    self.lag = max(self.lag, time.monotonic() - missing[0])

            return self._hourly(counted, append)

    def _hourly(self, counted: Counted, step: Callable[[], None]) -> dict[str, float]:
        counted.requests.clear()
        started = time.monotonic()
        while (elapsed := time.monotonic() - started) < self._seconds:
            step()
        return {kind: counted.requests[kind] * 3600 / elapsed for kind in ("PUT", "GET")}

    @contextlib.contextmanager
    def _open(self, store: Any, *, writable: bool) -> Iterator[blocking.Blocking]:
        settings = options.Options(
            store_url=self._url,
            namespace="bench",
            name="drive",
            state_dir=str(self._home / "state"),
            cache_dir=str(self._home / "cache"),
            writable=writable,
        )
        with contextlib.closing(blocking.Blocking(opening.open_drive(settings, store=store))) as drive:
            yield drive


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=120, help="for how long requests are counted")
    seconds = parser.parse_args().seconds
    with tempfile.TemporaryDirectory() as scratch, concurrent.futures.ThreadPoolExecutor() as pool:
        logger, writer, reader = (Subject(Path(tempfile.mkdtemp(dir=scratch)), seconds) for _ in range(3))
        running = {
            "A growing log": pool.submit(logger.log),
            "An idle writer": pool.submit(writer.idle, writable=True),
            "An idle reader": pool.submit(reader.idle, writable=False),
        }
        hourly = {name: each.result() for name, each in running.items()}
    for name, counts in hourly.items():
        print(f"{name}: {counts['PUT']:,.0f} PUTs and {counts['GET']:,.0f} GETs an hour")
    targets = [
        ("the log's PUTs an hour", hourly["A growing log"]["PUT"], MAX_LOG_PUTS),
        ("seconds until a line is published, at worst", logger.lag, MAX_LAG),
        ("the reader's requests an hour", sum(hourly["An idle reader"].values()), MAX_READER_REQUESTS),
    ]
    for what, figure, most in targets:
        print(f"{'met' if figure <= most else 'MISSED':7}{what}: {figure:,.2f} (at most {most:,})")
    return int(any(figure > most for _, figure, most in targets))


if __name__ == "__main__":
    sys.exit(main())
