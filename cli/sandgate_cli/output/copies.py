"""The progress and the result of a copy."""

import contextlib
import time
from collections.abc import Iterator

from sandgate import Error
from sandgate.client._files.counts import Counts
from sandgate.client._text import Json
from sandgate_cli.cluster import Cluster
from sandgate_cli.output import progress, stdout, text


@contextlib.contextmanager
def reported(cluster: Cluster, target: str, *, quiet: bool = False) -> Iterator[Counts]:
    began, counts = time.monotonic(), Counts()
    with (
        contextlib.nullcontext() if quiet else progress.Bar(f"Copying to {target}", lambda: _position(counts))
    ):
        yield counts
    seconds = time.monotonic() - began
    if cluster.options.output or counts.files or not counts.faults:
        stdout.result(cluster, _document(counts, seconds), _sentence(counts, target, seconds))
    if counts.faults:
        raise Error(f"{counts.faults:,} could not be copied; the warnings say why")


def _position(counts: Counts) -> tuple[int, int | None, str]:
    done, files = counts.size + counts.skipped_size + counts.partial, counts.files + counts.skipped_files
    return done, counts.total_size, f", {text.count(files, 'file')}" if files else ""


def _document(counts: Counts, seconds: float) -> Json:
    return {
        "files": counts.files,
        "bytes": counts.size,
        "skippedFiles": counts.skipped_files,
        "skippedBytes": counts.skipped_size,
        "failed": counts.faults,
        "seconds": round(seconds, 3),
    }


def _sentence(counts: Counts, target: str, seconds: float) -> str:
    said = f"{text.count(counts.files, 'file')} ({text.size(counts.size)}) copied to {target}"
    if seconds >= 1:
        said += f" in {text.duration(seconds)}, {text.size(counts.size / seconds)}/s"
    skipped = text.size(counts.skipped_size)
    if counts.skipped_files:
        return f"{said}; {text.count(counts.skipped_files, 'file')} ({skipped}) already there"
    return f"{said}; {skipped} already there" if counts.skipped_size else said
