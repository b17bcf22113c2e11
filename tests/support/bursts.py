"""Requests made as the NBD server makes them: in a burst if they can be, and else alone."""

from bassline.initiator.cache.bursts import MAX_BURST_RANGE, TakesBursts


def _fits(device, offset, length):
    inside = 0 <= offset < offset + length <= device.size
    return isinstance(device, TakesBursts) and inside and length <= MAX_BURST_RANGE


async def read_all(device, ranges):
    """What one burst finds of each range, or None."""
    found = {}

    def answer(tags, parts):
        assert found.keys().isdisjoint(tags)
        found.update(zip(tags, parts, strict=True))

    await device.read_burst(ranges, range(len(ranges)), answer)
    return [found[index] for index in range(len(ranges))]


async def read(device, offset, length):
    """In up to three ranges."""
    if not _fits(device, offset, length):
        return await device.read(offset, length)
    step, end = -(-length // 3), offset + length
    ranges = [(at, min(step, end - at)) for at in range(offset, end, step)]
    found = zip(ranges, await read_all(device, ranges), strict=True)
    return b"".join([data or await device.read(*place) for place, data in found])


async def write(device, offset, data):
    if _fits(device, offset, len(data)):
        made = device.write_burst([(offset, lent := bytearray(data))])
        lent[:] = bytes(len(lent))
        if made:
            return
    await device.write(offset, data)
