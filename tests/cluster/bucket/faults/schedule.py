"""Which faults a run has, in which order. The same seed gives the same schedule."""

import dataclasses
import itertools
import random
import time

# A soak run deals this deck again and again. Faults that are quickly over have more cards.
DECK = {
    "worker": 36,
    "agent": 4,
    "keeper": 3,
    "holders": 2,
    "operator": 1,
    "upgrade": 1,
    "api": 1,
    "store-slow": 3,
    "store-absent": 3,
    "store-errors": 4,
    "disk": 2,
    "network": 3,
    "failover": 1,
    "reboot": 1,
    "handover": 1,
}


@dataclasses.dataclass(frozen=True)
class Schedule:
    """With neither `faults` nor `minutes`, it has each kind once."""

    seed: int = 1
    kinds: tuple[str, ...] = tuple(DECK)
    faults: int | None = None
    minutes: float | None = None

    @classmethod
    def from_environment(cls, variables):
        def given(name, convert):
            text = variables.get(f"SANDGATE_SOAK_{name}")
            return convert(text) if text else None

        kinds = given("KINDS", lambda text: tuple(text.split(","))) or tuple(DECK)
        if unknown := set(kinds) - set(DECK):
            raise ValueError(f"there is no fault {', '.join(sorted(unknown))}. The kinds: {', '.join(DECK)}")
        made = cls(kinds=kinds, faults=given("FAULTS", int), minutes=given("MINUTES", float))
        if (seed := given("SEED", int)) is None:
            seed = random.randrange(1_000_000) if made.is_soak else made.seed
        return dataclasses.replace(made, seed=seed)

    @property
    def is_soak(self):
        return self.faults is not None or self.minutes is not None

    def __iter__(self):
        """Each fault's kind, with dice of its own, so that what one draws does not move the next."""
        dice = random.Random(self.seed)
        deadline = time.monotonic() + 60 * (float("inf") if self.minutes is None else self.minutes)
        deck = [kind for kind in self.kinds for _ in range(DECK[kind] if self.is_soak else 1)]
        deals = itertools.repeat(deck) if self.is_soak else [deck]
        kinds = (kind for deal in deals for kind in dice.sample(deal, len(deal)))
        for kind in itertools.islice(kinds, self.faults):
            if time.monotonic() >= deadline:
                return
            yield kind, random.Random(dice.getrandbits(64))
