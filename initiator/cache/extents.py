"""Extents as they will be once write-back has caught up."""

from bisect import bisect_left
from collections.abc import Iterator

from bassline.common.device import Extent
from bassline.initiator.cache.pages import PAGE


def fill_holes(extents: list[Extent], pages: list[int]) -> list[Extent]:
    """Turns the given pages, which ascend, into data wherever they lie in a hole."""
    merged: list[Extent] = []
    for extent in extents:
        for part in _split(extent, pages) if extent.hole else (extent,):
            if merged and (last := merged[-1]).hole == part.hole:
                merged[-1] = last._replace(length=last.length + part.length)
            else:
                merged.append(part)
    return merged


def _split(hole: Extent, pages: list[int]) -> Iterator[Extent]:
    at, end = hole.offset, hole.offset + hole.length
    for page in pages[bisect_left(pages, at // PAGE) : bisect_left(pages, -(-end // PAGE))]:
        start, stop = max(page * PAGE, at), min((page + 1) * PAGE, end)
        if start > at:
            yield Extent(at, start - at, hole=True)
        yield Extent(start, stop - start, hole=False)
        at = stop
    if at < end:
        yield Extent(at, end - at, hole=True)
