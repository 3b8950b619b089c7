"""What a copy has done so far."""

import dataclasses

from sandgate.client._log import logger
from sandgate.client.errors import Error


@dataclasses.dataclass(frozen=True)
class Copied:
    """What `upload` or `download` did. Symlinks count as files."""

    files: int
    bytes: int
    skipped_files: int = 0


@dataclasses.dataclass
class Counts:
    files: int = 0
    size: int = 0
    skipped_files: int = 0
    # With the part of a big file that an earlier run had copied.
    skipped_size: int = 0
    faults: int = 0
    first_fault: Error | None = None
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

    def left_out(self, shown: str) -> None:
        logger.warning("%s is a socket, a FIFO or a device, and is left out", shown)

    def fault(self, error: Error) -> None:
        """The copy goes on without this one, and fails at the end."""
        self.partial = 0
        self.faults += 1
        self.first_fault = self.first_fault or error
        logger.warning("%s", error)

    def outcome(self) -> Copied:
        """Raises the first fault, if there was one."""
        if self.first_fault:
            self.first_fault.add_note(f"{self.faults:,} could not be copied, and {self.files:,} were.")
            raise self.first_fault
        return Copied(self.files, self.size, self.skipped_files)
