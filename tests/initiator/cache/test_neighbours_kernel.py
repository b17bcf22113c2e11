"""Several page maps in one budget: their allowances, eviction, and the parts that they share."""

import random

import pytest

from bassline.common.budget import FairBudget
from bassline.common.kernels import ffi, lib
from tests.support.oracles import ENTRY, PAGE, pairs_in, sized, table_of

BITS = 16
SPAN = 1 << BITS


class Memory:
    def __init__(self):
        self.pages, self.maps = lib.pages_new(128, 96), []

    def new_map(self, size=1 << 30):
        self.maps.append(page_map := lib.page_map_new(self.pages, size, False))
        return page_map


@pytest.fixture
def memory():
    yield (memory := Memory())
    for page_map in memory.maps:
        lib.page_map_resize(page_map, 0)
        lib.page_map_free(page_map)
    lib.pages_free(memory.pages)


def begin_fetch(page_map, *pages):
    wanted, shared = table_of([(at, PAGE) for at in pages]), ffi.new("bool *")
    missing, room = sized(bytes(len(pages) * 4 * ENTRY.size))
    size = lib.page_map_begin_fetch(page_map, *wanted, missing, room, shared)
    return pairs_in(missing, size), shared[0]


def end_fetch(page_map, at, byte=0):
    page = table_of([(at, PAGE)])
    assert lib.page_map_end_fetch(page_map, *page, *sized(bytes([byte]) * PAGE), False)
    lib.page_map_unpin(page_map, *page)


def load(page_map, at, byte=0):
    begin_fetch(page_map, at)
    end_fetch(page_map, at, byte)


def byte_at(page_map, at):
    data, size = sized(b"?")
    return ffi.buffer(data)[:][0] if lib.page_map_read(page_map, at, data, size) else None


@pytest.mark.parametrize("writers", [1, 2, 5, 30])
def test_allowances_agree_with_a_fair_budget(memory, writers):
    rng, budget = random.Random(writers), FairBudget(96)
    pairs = [(memory.new_map(), budget.share_of(number)) for number in range(writers)]
    lib.pages_set_users(memory.pages, writers, writers)
    for _, share in pairs:
        share.enter()
    for _ in range(300):
        page_map, share = rng.choice(pairs)
        assert lib.page_map_allowance(page_map) == share.allowance
        assert lib.page_map_full(page_map) == (share.used >= share.allowance)
        assert lib.page_map_pressed(page_map) == (share.used >= max(share.allowance // 3, 1))
        if rng.random() < 0.2:
            lib.page_map_discard(page_map, 0, 1 << 30, False)
            share.give(share.used)
        else:
            fits = min(wanted := rng.randint(1, 40), max(share.allowance - share.used, 0))
            data = sized(bytes(wanted * PAGE))
            assert lib.page_map_write(page_map, share.used * PAGE, *data) == fits * PAGE
            share.overdraw(fits)


@pytest.mark.parametrize(("disks", "kept"), [(1, 0), (2, 32)])
def test_a_scan_leaves_another_disk_its_part_of_the_clean_pages(memory, disks, kept):
    quiet, busy = memory.new_map(), memory.new_map()
    lib.pages_set_users(memory.pages, 0, disks)
    for page_map, count in (quiet, 50), (busy, 1000):
        for number in range(count):
            load(page_map, number * PAGE)
    assert sum(byte_at(quiet, number * PAGE) == 0 for number in range(50)) == kept


@pytest.mark.parametrize("seed", range(4))
def test_maps_see_each_others_pages_exactly_where_they_have_a_part_in_common(memory, seed):
    rng, model = random.Random(seed), {}
    sizes = {lib.page_map_new(memory.pages, count * PAGE, False): count for count in (0, 2, 3)}
    views = {memory.new_map(): rng.choices([*sizes, ffi.NULL], k=count) for count in range(4)}
    for view, parts in views.items():
        assert lib.page_map_set_parts(view, parts, len(parts), BITS)
    for step in range(200):
        view, index, number = rng.choice(list(views)), rng.randrange(4), rng.randrange(4)
        part = views[view][index] if index < len(views[view]) else None
        key = (part, number) if number < sizes.get(part, 0) else (view, index, number)
        at = index * SPAN + number * PAGE
        assert byte_at(view, at) == model.get(key)
        load(view, at, model.setdefault(key, step))
    for view in views:
        assert lib.page_map_set_parts(view, [], 0, BITS)
    lib.pages_free_parts(memory.pages, list(sizes), len(sizes))
    for (view, index, number), byte in (item for item in model.items() if len(item[0]) == 3):
        assert byte_at(view, index * SPAN + number * PAGE) == byte
    for number in range(128):  # every slot is sound, and can be used again
        load(memory.maps[0], (100 + number) * PAGE)


def test_another_maps_fetch_is_waited_for_only_if_it_needs_no_other_part(memory):
    part, one, two = memory.new_map(SPAN), memory.new_map(), memory.new_map()
    assert lib.page_map_set_parts(one, [part], 1, BITS)
    assert lib.page_map_set_parts(two, [ffi.NULL, part], 2, BITS)
    begin_fetch(one, 0)
    assert begin_fetch(two, SPAN) == ([], True)
    assert lib.page_map_any_fetching(two, *table_of([(SPAN, 1)]))
    begin_fetch(one, PAGE, SPAN)
    assert not lib.page_map_any_fetching(two, *table_of([(SPAN + PAGE, 1)]))
    assert begin_fetch(two, SPAN + PAGE) == ([(SPAN + PAGE, PAGE)], False)


def test_wrong_parts_and_lengths_are_refused(memory):
    view, ragged = memory.new_map(), memory.new_map(PAGE + 1)
    assert not lib.page_map_set_parts(view, [ragged], 1, BITS)
    assert not any(lib.page_map_set_parts(view, [], 0, bits) for bits in (-1, 11, 64))
    for table in table_of([(0, 3)]), table_of([(PAGE, 2)]), sized(bytes(13)):
        assert not lib.page_map_patch(ragged, *table, *sized(b"ab"))
