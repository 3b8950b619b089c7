"""What an overlay's commit was made from, and so which inodes the next one has to encode again."""

from typing import NamedTuple

import blake3

from sandgate_agent.checkpoints.model import numbering, packed


class Layout(NamedTuple):
    """All that decides a commit's rows, except where its chunks are."""

    runs: dict[tuple[int, packed.Run], bytes]  # the numbers of each run, by it and its directory's number
    folders: dict[int, bytes]  # a hash of all that is in each directory's own rows

    @property
    def weight(self) -> int:
        """Roughly the memory that it takes, beyond the runs."""
        return 130 * len(self.folders) + sum(150 + len(numbers) for numbers in self.runs.values())


def of(folders: list[numbering.Numbered]) -> Layout:
    runs = {
        (each.ino, run): numbers
        for each in folders
        for run, numbers in zip(each.folder.runs, each.runs, strict=True)
    }
    return Layout(runs, {each.ino: _hash(each) for each in folders})


def changed(old: Layout, new: Layout) -> set[int]:
    """The inodes whose rows may differ, including those that only one side has.

    Both sides count, because a file's rows also change when it loses a name in some other run.
    """
    found: set[int] = set()
    for one, other in (old, new), (new, old):
        found.update(ino for ino, digest in one.folders.items() if other.folders.get(ino) != digest)
        for key, numbers in one.runs.items():
            if other.runs.get(key) != numbers:
                found.update(numbering.unpack(numbers))
    return found


def _hash(each: numbering.Numbered) -> bytes:
    folder = each.folder
    names = [run.joined_names for run in folder.runs], [below.name for below in folder.folders]
    facts = folder.name, folder.packed_record, each.parent, names, each.runs, each.folders
    return blake3.blake3(packed.encode(facts)).digest()
