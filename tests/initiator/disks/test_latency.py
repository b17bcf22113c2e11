import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bassline.initiator.disks.latency import Histogram


@given(st.lists(st.integers(0, 1 << 50), min_size=1), st.sampled_from([0.5, 0.9, 0.999]))
def test_a_percentile_is_within_a_thirty_second_of_the_truth(durations, share):
    histogram = Histogram()
    histogram.record(123)
    earlier = histogram.copy()
    for duration in durations:
        histogram.record(duration)
    recent = histogram.since(earlier)
    exact = sorted(durations)[math.ceil(share * len(durations)) - 1]
    assert recent.percentile(share) == pytest.approx(exact, rel=1 / 32)
    assert (recent.count, recent.total_ns) == (len(durations), sum(durations))
