"""The last paths of files that are in use after an unlink. The rules go on judging them by that path."""

from collections.abc import Iterator

from sandgate_agent.protocol import resume_entries


class LastPaths:
    """One volume's last paths. Each change goes to the resume log."""

    def __init__(self, slot: int, log_entry: resume_entries.Append) -> None:
        self.paths: dict[int, bytes] = {}  # by the tree's number; change it only through `put`
        self._slot, self._log_entry = slot, log_entry

    def put(self, number: int, path: bytes | None) -> None:
        if self.paths.get(number) == path:
            return
        self._log_entry(resume_entries.LastPath(self._slot, number, path))
        if path is None:
            del self.paths[number]
        else:
            self.paths[number] = path

    def log_entries(self) -> Iterator[resume_entries.Entry]:
        return (resume_entries.LastPath(self._slot, number, path) for number, path in self.paths.items())
