"""Requests made as the NBD server makes them: several to a batch, in no order."""

from bassline.common.segments import ENTRY, Segments


async def read_all(device, ranges):
    """The bytes of each range, from one batch that keeps to the contract."""
    found = {}

    def answer(tags, data):
        assert list(tags) == sorted(set(tags) - found.keys())
        view = memoryview(data)
        for tag in tags:
            found[tag], view = bytes(view[: ranges[tag][1]]), view[ranges[tag][1] :]
            assert len(found[tag]) == ranges[tag][1]
        assert not view

    await device.read_batch(Segments.of(ranges).table, range(len(ranges)), answer)
    return [found[index] for index in range(len(ranges))]


async def write_all(device, writes, answered=None):
    """Offsets and data in one batch. `answered` gets the position of each as it succeeds."""
    answered = [] if answered is None else answered
    table = b"".join(ENTRY.pack(offset, len(data)) for offset, data in writes)
    data, tags = b"".join(data for _, data in writes), range(len(writes))
    await device.write_batch(table, data, tags, lambda some, _: answered.extend(some))
    assert sorted(answered) == list(tags)


def _thirds(offset, length):
    step, end = -(-length // 3), offset + length
    return [(at, min(step, end - at)) for at in range(offset, end, step)]


async def read(device, offset, length):
    """As up to three requests, the last first."""
    if not 0 <= offset < offset + length <= device.size:
        return await device.read(offset, length)
    return b"".join(reversed(await read_all(device, _thirds(offset, length)[::-1])))


async def write(device, offset, data):
    """As up to three requests, which ascend only if the offset is even."""
    if not 0 <= offset < offset + len(data) <= device.size:
        await device.write(offset, data)
        return
    parts = [(at, data[at - offset :][:size]) for at, size in _thirds(offset, len(data))]
    await write_all(device, parts[:: -1 if offset % 2 else 1])
