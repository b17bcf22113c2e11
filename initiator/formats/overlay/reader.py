"""Reads and maps of ranges that lie partly in each layer."""

from collections.abc import AsyncIterator

from bassline.common.device import Device, Extent
from bassline.common.eager import detach, run_all
from bassline.common.segments import Buffer
from bassline.initiator.formats.overlay.blocks import BELOW, ZEROS, Blocks, Run

_READS_AT_ONCE = 16
# A call for extents ends early after this many regions.
_MOST_STEPS = 64


async def read(blocks: Blocks, start: int, end: int) -> Buffer:
    data = bytearray(end - start)

    async def read_run(device: Device, low: int, high: int, place: int) -> None:
        data[low - start : high - start] = await device.read(place, high - low)

    async def read_runs(device: Device, runs: list[Run]) -> None:
        await run_all((read_run(device, *run) for run in runs), min(len(runs), _READS_AT_ONCE))

    runs: list[Run] = []
    with blocks.traffic.current:
        for step in blocks.steps(start, end):
            runs += await blocks.runs(*step)
        showing = [(low, high, low) for low, high, place in runs if place == BELOW]
        below = detach(read_runs(blocks.below.device, showing))
        above = detach(read_runs(blocks.upper, [run for run in runs if run[2] > 0]))
        try:
            await above
        except Exception:
            below.cancel()
            raise
    await below
    return data


async def extents(blocks: Blocks, start: int, end: int, limit: int) -> list[Extent]:
    found: list[Extent] = []

    def add(offset: int, length: int, hole: bool) -> None:
        if found and (last := found[-1]).hole == hole:
            found[-1] = Extent(last.offset, last.length + length, hole)
        else:
            found.append(Extent(offset, length, hole))

    for number, step in enumerate(blocks.steps(start, end)):
        if number == _MOST_STEPS:
            break
        runs = await blocks.runs(*step)
        # One question to the lower layer serves all the runs that it reaches to.
        stop = max((high for _, high, place in runs if place == BELOW), default=0)
        known: list[Extent] = []
        for low, high, place in runs:
            while low < high and len(found) <= limit:
                reach, hole = high, place == ZEROS
                if place == BELOW:
                    while known and known[-1].offset + known[-1].length <= low:
                        known.pop()
                    if not known:
                        known = (await blocks.below.device.extents(low, stop - low, limit))[::-1]
                    reach, hole = min(high, known[-1].offset + known[-1].length), known[-1].hole
                add(low, reach - low, hole)
                low = reach
        if len(found) > limit:
            break
    return found[:limit]


async def changed_runs(blocks: Blocks, size: int) -> AsyncIterator[Run]:
    for step in blocks.steps(0, size):
        for start, stop, place in await blocks.runs(*step):
            end = min(stop, blocks.below.device.size) if place == ZEROS else stop
            if place != BELOW and start < end:
                yield start, end, place


async def changes(blocks: Blocks, size: int) -> AsyncIterator[Extent]:
    last: Extent | None = None
    async for start, end, place in changed_runs(blocks, size):
        hole = place == ZEROS
        if last and last.hole == hole and last.offset + last.length == start:
            last = Extent(last.offset, end - last.offset, hole)
        else:
            if last:
                yield last
            last = Extent(start, end - start, hole)
    if last:
        yield last
