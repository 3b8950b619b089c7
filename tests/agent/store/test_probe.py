"""The start-up check, on stores with faults that a proxy cannot give the S3 server."""

import collections
import threading

import pytest

from sandgate_agent.store import errors, file_store, probe


class ChecksThenWrites(file_store.FileStore):
    """Right for one caller at a time."""

    def __init__(self, root):
        super().__init__(root)
        self._together = {}

    def create(self, key, data):
        if self.get(key):
            return False
        self._together.setdefault(key, threading.Barrier(probe.RACERS)).wait(60)
        self.put(key, data)
        return True


class RefusesEverySwap(file_store.FileStore):
    def swap(self, key, data, *, expected):
        return False


class LosesSwaps(file_store.FileStore):
    def swap(self, key, data, *, expected):
        return super().create(f"swapped/{key}", b"")


class OnlyRefusesWhileBusy(file_store.FileStore):
    def __init__(self, root):
        super().__init__(root)
        self._offers = collections.defaultdict(list)

    def swap(self, key, data, *, expected):
        self._offers[key].append(data)
        if data in self._offers[key][probe.RACERS :]:
            expected = self.get(key).version
        return super().swap(key, data, expected=expected)


class NeverAdmitsAWin(file_store.FileStore):
    def create(self, key, data):
        super().create(key, data)
        return False

    def swap(self, key, data, *, expected):
        super().swap(key, data, expected=expected)
        return False


@pytest.mark.parametrize(
    ("kind", "finding"),
    [
        (ChecksThenWrites, "accepted 4 of 4 simultaneous creates"),
        (RefusesEverySwap, "accepted none of 4 simultaneous swaps"),
        (LosesSwaps, "did not return what it had accepted"),
        (OnlyRefusesWhileBusy, "a version that had been replaced"),
    ],
)
def test_an_unsafe_store_is_refused_for_what_it_did(tmp_path, kind, finding):
    store = kind(str(tmp_path))
    with pytest.raises(errors.Misconfigured, match=finding):
        probe.check(store)
    assert store.list("probes/") == []


def test_a_winner_that_was_told_it_lost_does_not_condemn_the_store(tmp_path):
    probe.check(NeverAdmitsAWin(str(tmp_path)))
