"""Where the files were that may outlast their names, since the rules go on judging them by that place."""

from collections.abc import Iterator

from sandgate_agent.protocol import resume_entries


class LastPaths:
    def __init__(self, slot: int, note: resume_entries.Note) -> None:
        self.paths: dict[int, bytes] = {}  # by the tree's number; change it only through `put`
        self._slot, self._note = slot, note

    def put(self, number: int, path: bytes | None) -> None:
        if self.paths.get(number) == path:
            return
        self._note(resume_entries.LastPath(self._slot, number, path))
        if path is None:
            del self.paths[number]
        else:
            self.paths[number] = path

    def everything(self) -> Iterator[resume_entries.Record]:
        return (resume_entries.LastPath(self._slot, number, path) for number, path in self.paths.items())
