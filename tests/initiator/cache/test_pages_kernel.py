import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bassline.common.kernels import ffi, lib
from tests.support.oracles import ENTRY, PAGE, check_pages, pairs_in, sized, table_of

SIZE = 100 * PAGE


@pytest.fixture
def page_map():
    """Four slots, of which three may be unclean."""
    pages = lib.pages_new(4, 3)
    yield (page_map := lib.page_map_new(pages, SIZE, False))
    lib.page_map_resize(page_map, 0)
    lib.page_map_free(page_map)
    lib.pages_free(pages)


def begin_fetch(page_map, first, count, room=None):
    """The missing segments and whether they are shared, or None."""
    missing, room = sized(bytes(count * 4 * ENTRY.size if room is None else room))
    wanted, shared = table_of([(first * PAGE, count * PAGE)]), ffi.new("bool *")
    size = lib.page_map_begin_fetch(page_map, *wanted, missing, room, shared)
    return None if size < 0 else (pairs_in(missing, size), shared[0])


def load(page_map, number):
    begin_fetch(page_map, number, 1)
    page = table_of([(number * PAGE, PAGE)])
    assert lib.page_map_end_fetch(page_map, *page, *sized(bytes(PAGE)), False)
    lib.page_map_unpin(page_map, *page)


def begin_send(page_map, numbers, table_room=10 * PAGE, data_room=SIZE):
    table = sized(bytes(table_room))[0]
    packed = lib.page_map_begin_send(page_map, numbers, len(numbers), table, table_room, data_room)
    return packed.pages, pairs_in(table, packed.table_size)


def held(page_map):
    return [
        number for number in range(100) if lib.page_map_read(page_map, number * PAGE, ffi.NULL, 1)
    ]


@pytest.mark.parametrize("seed", range(12))
def test_page_maps_agree_with_the_oracle(seed):
    check_pages(random.Random(seed), steps=100)


EDGES = st.sampled_from([0, 1, 63, 64, 65, 511, 512, 513, 1024, PAGE - 1, PAGE])
SPANS = st.lists(EDGES, min_size=2, max_size=2, unique=True).map(sorted)


@given(st.lists(st.tuples(st.booleans(), SPANS), max_size=6))
def test_runs_that_touch_or_nearly_touch_are_joined_and_split_exactly(steps):
    pages, held_bytes = lib.pages_new(4, 3), set()
    page_map = lib.page_map_new(pages, SIZE, False)
    for number, (writing, (start, end)) in enumerate(steps):
        if writing:
            lib.page_map_write(page_map, start, *sized(bytes([number]) * (end - start)))
            held_bytes |= set(range(start, end))
        else:
            lib.page_map_discard(page_map, start, end - start, False)
            held_bytes -= set(range(start, end))
    assert {at for at in range(PAGE) if lib.page_map_read(page_map, at, ffi.NULL, 1)} == held_bytes
    assert lib.page_map_dirty_bytes(page_map) == len(held_bytes)
    sent = begin_send(page_map, [0])[1]
    assert {at for start, size in sent for at in range(start, start + size)} == held_bytes
    lib.page_map_resize(page_map, 0)
    lib.page_map_free(page_map)
    lib.pages_free(pages)


def test_the_clean_page_that_was_used_longest_ago_is_evicted(page_map):
    lib.page_map_write(page_map, 0, *sized(b"dirty"))
    for number in (1, 2, 3):
        load(page_map, number)
    assert lib.page_map_read(page_map, PAGE, ffi.NULL, 1)
    load(page_map, 4)
    assert held(page_map) == [0, 1, 3, 4]


def test_a_write_stops_at_the_unclean_limit_until_a_send_has_ended(page_map):
    assert lib.page_map_write(page_map, 1, *sized(bytes(5 * PAGE))) == 3 * PAGE - 1
    assert begin_send(page_map, [0]) == (1, [(1, PAGE - 1)])
    assert lib.page_map_write(page_map, 9 * PAGE, *sized(b"x")) == 0
    lib.page_map_end_send(page_map, *table_of([(1, PAGE - 1)]), False)
    assert lib.page_map_write(page_map, 9 * PAGE, *sized(b"x")) == 1


def test_a_batch_of_writes_stops_at_the_first_that_does_not_fit(page_map):
    table = table_of([(9 * PAGE, 1), (0, 2), (2 * PAGE - 1, 2), (1, 1)])
    assert lib.page_map_write_all(page_map, *table, *sized(b"abbccd")) == 2
    data = sized(b"???")
    assert lib.page_map_gather(page_map, *table_of([(9 * PAGE, 1), (0, 2)]), *data)
    assert ffi.buffer(data[0])[:] == b"abb"


def test_pinned_pages_are_shared_and_never_evicted(page_map):
    assert begin_fetch(page_map, 0, 2) == ([(0, 2 * PAGE)], False)
    assert begin_fetch(page_map, 1, 2) == ([(2 * PAGE, PAGE)], True)
    fetching = [lib.page_map_any_fetching(page_map, *table_of([(n * PAGE, 1)])) for n in (2, 3)]
    assert fetching == [True, False]
    assert begin_fetch(page_map, 5, 2) is None
    assert lib.page_map_write(page_map, 9 * PAGE, *sized(bytes(2 * PAGE))) == PAGE


def test_a_page_is_not_sent_twice_at_once(page_map):
    lib.page_map_write(page_map, 0, *sized(b"a"))
    assert begin_send(page_map, [0, 0, 50]) == (3, [(0, 1)])
    lib.page_map_write(page_map, 0, *sized(b"b"))
    assert begin_send(page_map, [0]) == (1, [])


def test_a_send_keeps_within_its_room_even_with_every_other_byte_dirty(page_map):
    for offset in range(0, 2 * PAGE, 2):
        lib.page_map_write(page_map, offset, b"x", 1)
    worst = PAGE // 2 * ENTRY.size
    assert begin_send(page_map, [0, 1], table_room=worst - 1) == (0, [])
    assert begin_send(page_map, [0, 1], data_room=PAGE - 1) == (0, [])
    assert begin_send(page_map, [0, 1], worst) == (1, [(at, 1) for at in range(0, PAGE, 2)])


def test_shrinking_forgets_the_bytes_past_the_end(page_map):
    lib.page_map_write(page_map, 0, *sized(bytes(3 * PAGE)))
    lib.page_map_resize(page_map, PAGE + 1)
    lib.page_map_resize(page_map, SIZE)
    assert lib.page_map_dirty_bytes(page_map) == PAGE + 1
    assert not lib.page_map_read(page_map, PAGE + 1, ffi.NULL, 1)


def test_wrong_lengths_are_refused_and_change_nothing(page_map):
    lib.page_map_write(page_map, 0, *sized(bytes(2 * PAGE)))
    for offset in (SIZE - 1, 2**64 - 1):
        assert lib.page_map_write(page_map, offset, *sized(b"ab")) == 0
        assert not lib.page_map_read(page_map, offset, *sized(b"ab"))
    lib.page_map_discard(page_map, 1, 2**64 - 1, False)
    for table in table_of([(0, 3)]), table_of([(0, 1)]), table_of([(SIZE, 2)]), sized(bytes(13)):
        assert not lib.page_map_gather(page_map, *table, *sized(b"ab"))
        assert not lib.page_map_end_fetch(page_map, *table, *sized(b"ab"), False)
        assert not lib.page_map_write_all(page_map, *table, *sized(b"ab"))
        outputs = *sized(b"ab"), *sized(b"?"), *sized(bytes(ENTRY.size))
        assert lib.page_map_gather_held(page_map, *table, *outputs) == -1
        lib.page_map_unpin(page_map, *table)
        lib.page_map_end_send(page_map, *table, False)
    for marks, room in (0, 12), (2, 12), (1, 11):
        outputs = *sized(b"ab"), *sized(bytes(marks)), *sized(bytes(room))
        assert lib.page_map_gather_held(page_map, *table_of([(0, 2)]), *outputs) == -1
    for table in table_of([(0, 1), (SIZE, 2)]), sized(bytes(13)):
        assert lib.page_map_count_held(page_map, *table) == -1
        assert not lib.page_map_any_unclean(page_map, *table)
    assert lib.count_pages(*sized(bytes(13))) == 0
    assert begin_fetch(page_map, 5, 1, room=4 * ENTRY.size - 1) is None
    assert begin_fetch(page_map, 100, 1) is None
    one = ffi.new("uint64_t[]", 1)
    assert (
        lib.page_map_list_dirty(page_map, one, 1)
        == lib.page_map_list_unclean(page_map, 0, SIZE, one, 1)
        == 1
    )
    assert (lib.page_map_dirty_bytes(page_map), held(page_map)) == (2 * PAGE, [0, 1])


@pytest.mark.parametrize(("slots", "limit"), [(0, 0), (4, 0), (4, 5), (2**63, 1)])
def test_an_impossible_budget_is_refused(slots, limit):
    assert lib.pages_new(slots, limit) == ffi.NULL
