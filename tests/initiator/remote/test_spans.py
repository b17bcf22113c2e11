import random

import pytest

from bassline.initiator.remote import spans


@pytest.mark.parametrize("seed", range(10))
def test_a_range_set_agrees_with_a_byte_for_each_number(seed, monkeypatch):
    monkeypatch.setattr(spans, "_CHUNK", 4)
    rng, ranges, model = random.Random(seed), spans.RangeSet(), bytearray(2000)

    def somewhere(most):
        start = rng.randrange(len(model) - 1)
        return start, min(start + rng.randint(1, rng.choice([2, 2, 2, 2, 9, most])), len(model))

    for _ in range(200):
        ranges.add(*(span := somewhere(100)))
        model[slice(*span)] = b"\1" * (span[1] - span[0])
        at, end = somewhere(2000)
        for low, high, member in ranges.split(at, end):
            assert (low, set(model[low:high])) == (at, {member})
            at = high
        assert at == end
