"""Tables in Markdown, and the targets that they are held to."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from rounds import Medians
from workloads import NINE

DISK, OURS, CACHED, RIVAL = "Disk", "Sandgate", "With cache", "JuiceFS"
TOTAL = "the nine"


class Target(NamedTuple):
    what: str
    ratio: float
    bound: float
    at_least: bool = False

    @property
    def met(self) -> bool:
        return self.ratio >= self.bound if self.at_least else self.ratio <= self.bound

    def __str__(self) -> str:
        wanted = f"at {'least' if self.at_least else 'most'} {self.bound}"
        return f"{'met' if self.met else 'MISSED':7}{self.what}: {self.ratio:.2f} ({wanted})"


def with_total(medians: Medians) -> Medians:
    return {
        system: {name: times[name] for name in NINE} | {TOTAL: sum(times[name] for name in NINE)} | times
        for system, times in medians.items()
    }


def table(title: str, medians: Medians, ratios: Iterable[tuple[str, str]]) -> str:
    """Each ratio is the first one's figure over the second's."""
    shown = [pair for pair in ratios if set(pair) <= medians.keys()]
    rows = [
        [
            name.replace("_", " "),
            *(f"{figures[name]:.3f}" for figures in medians.values()),
            *(f"{medians[upper][name] / medians[lower][name]:.2f}" for upper, lower in shown),
        ]
        for name in next(iter(medians.values()))
    ]
    head = [title, *medians, *(" / ".join(pair) for pair in shown)]
    return "\n".join(map(_row, [head, ["---", *["---:"] * (len(head) - 1)], *rows])) + "\n"


def _row(cells: Sequence[str]) -> str:
    return f"| {' | '.join(cells)} |"


def against_rival(where: str, medians: Medians, system: str, bounds: Mapping[str, float]) -> Iterator[Target]:
    for name, bound in bounds.items():
        ratio = medians[RIVAL][name] / medians[system][name]
        yield Target(f"{where}, {name}, {RIVAL} / {system}", ratio, bound, at_least=True)


def against_disk(where: str, medians: Medians, system: str, *, most: float) -> Iterator[Target]:
    for name, bound in (TOTAL, most), ("read_big", 1.3), ("cached_reads", 1.3):
        if name in medians[system]:
            ratio = medians[system][name] / medians[DISK][name]
            yield Target(f"{where}, {name}, {system} / {DISK}", ratio, bound)
