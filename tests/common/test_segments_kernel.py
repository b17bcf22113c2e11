from hypothesis import given
from hypothesis import strategies as st

from tests.support.oracles import ENTRY, check_summary

OFFSETS = st.integers(0, 40) | st.integers(2**63 - 9, 2**63 + 1) | st.integers(2**64 - 9, 2**64 - 1)
LENGTHS = st.integers(0, 9) | st.just(2**32 - 1)


@given(st.lists(st.builds(ENTRY.pack, OFFSETS, LENGTHS), max_size=4).map(b"".join) | st.binary())
def test_a_summary_agrees_with_the_oracle(table):
    check_summary(table)


@given(st.lists(st.builds(ENTRY.pack, st.integers(0, 40), st.integers(1, 9))).map(b"".join))
def test_so_does_that_of_segments_that_touch_and_overlap(table):
    check_summary(table)
