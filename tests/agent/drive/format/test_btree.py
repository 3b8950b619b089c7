"""The page tree, against a dict."""

import random

import pytest

from sandgate_agent.drive.format import btree, btree_edit

PAGE_BYTES = 120


class Pages:
    def __init__(self):
        self.all, self.loaded = [], 0

    def save(self, page):
        self.all.append(page)
        return len(self.all).to_bytes(4)

    def load(self, ref, wait):
        self.loaded += 1
        return self.all[int.from_bytes(ref) - 1]

    def edit(self, root, edits, drops=()):
        return btree_edit.rewrite(self.load, self.save, root, edits, drops, page_bytes=PAGE_BYTES)

    def leaves(self, ref):
        page = self.load(ref, True)
        assert page.keys == sorted(set(page.keys))
        if not page.level:
            return [page]
        for first, child in zip(page.keys, page.values, strict=True):
            below = self.load(child, True)
            assert (below.level, below.keys[0]) == (page.level - 1, first)
        return [leaf for child in page.values for leaf in self.leaves(child)]


def key(number):
    return number.to_bytes(3)


@pytest.mark.parametrize("seed", range(10))
def test_a_tree_holds_what_a_dict_would_and_old_trees_stay(seed):
    chance, pages = random.Random(seed), Pages()
    history = [(pages.edit(None, {}), {})]
    for _ in range(30):
        root, model = history[-1]
        bounds = sorted(map(key, chance.sample(range(2100), chance.choice([0, 0, 2, 6]))))
        drops = list(zip(bounds[::2], bounds[1::2], strict=True))
        low, deleting = chance.randrange(1500), chance.choice([0, 0.3, 1])
        edits = {
            key(chance.randrange(low, 2000)): (
                None if chance.random() < deleting else chance.randbytes(chance.choice([1] * 20 + [300]))
            )
            for _ in range(chance.choice([1, 10, 1000]))
        }
        kept = {k: v for k, v in model.items() if not any(a <= k < b for a, b in drops)}
        model = {k: v for k, v in (kept | edits).items() if v is not None}
        history.append((pages.edit(root, edits, drops), model))

    for root, model in history:
        reading = btree.Tree(pages.load, root, wait=True)
        assert [k for leaf in pages.leaves(root) for k in leaf.keys] == sorted(model)
        assert all(reading.get(key(n)) == model.get(key(n)) for n in chance.sample(range(2100), 200))
        low, high = sorted(map(key, chance.sample(range(2100), 2)))
        assert list(reading.scan(low, high)) == sorted(
            item for item in model.items() if low <= item[0] < high
        )

        other_root, other = chance.choice(history)
        changed = sorted(k for k in model.keys() | other.keys() if model.get(k) != other.get(k))
        assert list(btree.differences(pages.load, root, other_root)) == [(k, k in other) for k in changed]


@pytest.fixture
def large():
    pages = Pages()
    root = pages.edit(None, {key(n): b"value" for n in range(20_000)})
    height = pages.load(root, True).level + 1
    assert height >= 4
    pages.loaded = 0
    return pages, root, height


def test_one_edit_and_its_difference_touch_one_path(large):
    pages, root, height = large
    before = len(pages.all)
    new = pages.edit(root, {key(7777): b"other"})
    assert (pages.loaded, len(pages.all) - before) == (height, height)
    pages.loaded = 0
    assert list(btree.differences(pages.load, root, new)) == [(key(7777), True)]
    assert pages.loaded == 2 * height


def test_dropping_a_range_reads_only_its_edges(large):
    pages, root, height = large
    new = pages.edit(root, {}, [(key(100), key(19_900))])
    assert pages.loaded <= 4 * height
    assert sum(len(leaf.keys) for leaf in pages.leaves(new)) == 200


def test_a_tree_shrinks_as_it_empties(large):
    pages, root, _ = large
    for remainder in range(1, 20):
        root = pages.edit(root, {key(n): None for n in range(remainder, 20_000, 20)})
    assert len(pages.leaves(root)) <= 1000 * 8 / (PAGE_BYTES / 3)
    root = pages.edit(root, {key(n): None for n in range(20, 20_000)})
    assert pages.load(root, True).level == 0
