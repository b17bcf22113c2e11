"""A full pool refuses only what needs room."""

import pytest

from bassline.common.errors import LinkError, NoSpaceError
from bassline.common.limits import KIB, MIB
from bassline.common.segments import Segments
from bassline.initiator import Initiator, Settings
from tests.support.served import served


async def test_what_needs_no_room_goes_on_and_the_rest_when_there_is_some(ceph, place, store):
    async def refused_parts(write):
        with pytest.raises(NoSpaceError) as caught:
            await write
        return list(Segments(caught.value.failed))

    async with served(store) as target, Initiator(Settings(cache="none")) as initiator:
        for name in "vw":
            await initiator.create(str(target.source(name)), 16 * MIB)
        remote = await initiator.open(str(target.source("w")))
        await remote.write(0, b"kept")
        async with (await store.open("v", writable=True)).device as device:
            for at in 0, 8 * MIB:
                await device.write(at, b"o" * 8 * KIB)
            with ceph.full():
                parts = [(8 * KIB - 1, 1), (8 * KIB + 1, 1), (4 * MIB, 1), (8 * MIB, 1)]
                failed = await refused_parts(device.write_segments(Segments.of(parts), b"abcd"))
                assert failed == parts[1:3]
                assert await device.read_segments(Segments.of(parts)) == b"a\0\0d"

                failed = await refused_parts(device.write(4 * KIB, b"n" * 8 * KIB))
                assert failed == [(8 * KIB, 4 * KIB)]
                assert await device.read(8 * KIB - 1, 2) == b"n\0"

                for size in MIB, 1024 * MIB:
                    with pytest.raises(NoSpaceError):
                        await device.resize(size)
                assert await device.read(8 * MIB, 1) == b"d"
                await device.resize(12 * MIB)

                await device.trim(MIB, 11 * MIB)  # from past the end of an object
                assert await device.read(8 * MIB, 1) == b"\0"
                with pytest.raises(NoSpaceError):
                    await device.zero(MIB, KIB, allocate=True)

                with pytest.raises(NoSpaceError):
                    await remote.write(MIB, b"more")
                async with ceph.store(place) as other:
                    assert len(await other.volumes()) == 2
                for connection in list(target.connections):
                    connection.abort(LinkError("the test has cut it"))
                assert await remote.read(0, 4) == b"kept"
                await remote.write(0, b"same")
            await remote.write(MIB, b"more")
            await remote.flush()
