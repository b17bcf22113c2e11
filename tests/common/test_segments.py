import pytest
from hypothesis import given
from hypothesis import strategies as st

from bassline.common.errors import InvalidError
from bassline.common.limits import GIB
from bassline.common.segments import ENTRY, Segments, chunks

PAIRS = st.lists(st.tuples(st.integers(0, 500), st.integers(1, 50)), min_size=1)


def offsets(pairs):
    return [at for offset, length in pairs for at in range(offset, offset + length)]


@given(PAIRS)
def test_each_segment_gets_its_part_of_the_data(pairs):
    segments = Segments.of(pairs)
    assert (list(segments), len(segments)) == (pairs, len(pairs))
    for offset, part in segments.with_data(bytes(at % 256 for at in offsets(pairs))):
        assert list(part) == [at % 256 for at in range(offset, offset + len(part))]


@given(PAIRS, st.integers(1, 80), st.integers(1, 5))
def test_a_split_keeps_every_byte_in_order_and_within_the_limits(pairs, max_total, max_count):
    seen = []
    for at, part in Segments.of(pairs).split(max_total, max_count):
        assert at == len(seen)
        assert 0 < part.total <= max_total
        assert len(part) <= max_count
        seen += offsets(part)
    assert seen == offsets(pairs)


def test_a_range_past_32_bits_takes_several_segments():
    segments = Segments.spanning(3, 5 * GIB + 1)
    assert (segments.start, segments.end, segments.total) == (3, 5 * GIB + 4, 5 * GIB + 1)


@pytest.mark.parametrize("table", [bytes(11), ENTRY.pack(1, 0), ENTRY.pack(2**63 - 1, 1)])
def test_a_ragged_empty_or_overflowing_segment_is_refused(table):
    with pytest.raises(InvalidError):
        Segments(table)


def test_chunks_end_with_the_remainder():
    assert list(chunks(5, 9, 4)) == [(5, 4), (9, 4), (13, 1)]
    assert list(chunks(5, 0, 4)) == []
