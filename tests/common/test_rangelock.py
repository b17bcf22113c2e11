import itertools

import pytest

from bassline.common.rangelock import Claim, RangeLock
from bassline.common.segments import Segments

SHAPES = [[(0, 2)], [(2, 2)], [(1, 6)], [(0, 2), (6, 2)], [(2, 1), (5, 1)], [(3, 1), (7, 3)]]


def claim(lock, parts, kind):
    if kind == "scattered":
        return lock.scattered(parts)
    return Claim(lock, 0, 99, table=Segments.of(parts[::-1]).table)


def covered(parts):
    return {at for offset, length in parts for at in range(offset, offset + length)}


@pytest.mark.parametrize("kinds", list(itertools.product(["scattered", "shared"], repeat=2)))
async def test_a_claim_waits_exactly_if_it_shares_a_byte_with_an_exclusive_one(kinds):
    for shapes in itertools.product(SHAPES, repeat=2):
        lock = RangeLock()
        first, second = (claim(lock, *each) for each in zip(shapes, kinds, strict=True))
        conflict = "scattered" in kinds and bool(covered(shapes[0]) & covered(shapes[1]))
        assert (first.granted, second.granted is not None) == (None, conflict)
        first.release()
        assert not conflict or second.granted.done()
        assert {at for at in range(12) if lock.touches(at, at + 1)} == covered(shapes[1])
