import os

import pytest

from bassline.common.limits import MIB
from bassline.initiator.containers.image.layout import HEADER_SIZE
from bassline.initiator.containers.mirror.folder import CacheFolder


async def borrowed(mirror, name):
    """What the kernel would read, once a first call has had the copy checked."""
    entry = await mirror.find(name)
    if (fd := mirror.whole_file(entry)) is None:
        await mirror.settle()
        if (fd := mirror.whole_file(entry)) is None:
            return None
    try:
        return os.pread(fd, 99 * MIB, 0)
    finally:
        mirror.release(fd)


async def filled(host, name):
    mirror = await host.open()
    await mirror.cat(name)
    await mirror.settle()
    return mirror


@pytest.mark.parametrize("name", [b"big", b"holes", b"other", b"twice"])
async def test_a_file_that_was_read_through_is_lent_now_and_by_later_mounts(host, name):
    assert await borrowed(await filled(host, name), name) == host.files[name]
    later = await host.open()
    assert await borrowed(later, name) == host.files[name]
    assert later.fetched() == HEADER_SIZE


async def test_asking_for_an_incomplete_file_fetches_none_of_it(host):
    mirror = await host.open()
    await mirror.read(await mirror.find(b"big"), 0, 3 * MIB)
    await mirror.settle()
    before = mirror.fetched()
    assert await borrowed(mirror, b"big") is None
    assert await borrowed(mirror, b"other") is None
    assert mirror.fetched() == before


@pytest.mark.parametrize("at", [10, MIB, 3 * MIB + 300_000, 3 * MIB + 600_000])
async def test_damage_in_data_in_a_hole_or_past_the_end_is_never_lent(host, at):
    first = await filled(host, b"holes")
    (path,) = host.kept("*.file")
    with path.open("r+b") as file:
        file.seek(at)
        file.write(b"rot")
    os.utime(path, (1, 1))  # as the write did, but for the coarseness of that clock
    for mirror in await host.open(), first:
        assert await borrowed(mirror, b"holes") in (None, host.files[b"holes"])
    await first.cat(b"holes")
    assert await borrowed(first, b"holes") == host.files[b"holes"]


async def test_a_file_is_evicted_only_when_nobody_has_borrowed_it(host):
    mirror = await filled(host, b"big")
    entry, squeezer = await mirror.find(b"big"), CacheFolder(host.cache, MIB)
    loans = [mirror.whole_file(entry), mirror.whole_file(entry)]
    for fd in loans:
        squeezer.shrink()
        squeezer._resting_until = 0
        assert host.kept("*.file")
        mirror.release(fd)
    squeezer.shrink()
    squeezer.close()
    assert not host.kept("*.file")
    assert mirror.whole_file(entry) is None
    assert await mirror.cat(b"big") == host.files[b"big"]
