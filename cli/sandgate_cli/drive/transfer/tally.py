"""What a copy has done so far."""

import dataclasses

from sandgate_cli import text
from sandgate_cli.cluster import Json


@dataclasses.dataclass
class Tally:
    # Symlinks count as files.
    files: int = 0
    size: int = 0
    skipped_files: int = 0
    # With the part of a big file that an earlier run had copied.
    skipped_size: int = 0
    faults: int = 0
    # Of the file under way.
    partial: int = 0
    total_size: int | None = None

    def copied(self, size: int, *, resumed_at: int = 0) -> None:
        self.partial = 0
        self.files += 1
        self.size += size - resumed_at
        self.skipped_size += resumed_at

    def skipped(self, size: int) -> None:
        self.skipped_files += 1
        self.skipped_size += size

    def fault(self, message: str) -> None:
        """The copy goes on without this one, and fails at the end."""
        self.partial = 0
        self.faults += 1
        text.warn(message)

    def position(self) -> tuple[int, int | None, str]:
        done = self.size + self.skipped_size + self.partial
        files = self.files + self.skipped_files
        return done, self.total_size, f", {counted(files)}" if files else ""

    def document(self, seconds: float) -> Json:
        return {
            "files": self.files,
            "bytes": self.size,
            "skippedFiles": self.skipped_files,
            "skippedBytes": self.skipped_size,
            "failed": self.faults,
            "seconds": round(seconds, 3),
        }

    def sentence(self, target: str, seconds: float) -> str:
        said = f"{counted(self.files)} ({text.size(self.size)}) copied to {target}"
        if seconds >= 1:
            said += f" in {text.duration(seconds)}, {text.size(self.size / seconds)}/s"
        if self.skipped_files:
            return f"{said}; {counted(self.skipped_files)} ({text.size(self.skipped_size)}) already there"
        return f"{said}; {text.size(self.skipped_size)} already there" if self.skipped_size else said


def counted(files: int) -> str:
    return f"{files:,} file{'s' * (files != 1)}"
