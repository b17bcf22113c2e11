"""Faults whose right outcome is known only if nothing else goes wrong. One ends each schedule.

Each gets a volume that is flushed.
"""

import asyncio
from contextlib import suppress

from bassline.common.errors import BusyError, FencedError, NoSpaceError, StorageError
from bassline.common.limits import LOGIN_SECONDS
from tests.simulation.clients import FIXED, STAGE
from tests.simulation.disk import PAGE


class Drills:
    def __init__(self, rig, volume, routes):
        self._rig, self._rng, self._volume, self._disk = rig, rig.rng, volume, volume.disk
        self._routes = routes.split(",")

    async def run_one(self):
        """Gives its name."""
        disk_faults = [self.dropped_pages, self.bad_block, self.tight_pool, self.full_pool]
        drill = self._rng.choice([*disk_faults, self.newcomer, self.replaced])
        await drill()
        return drill.__name__.replace("_", " ")

    def _pages(self, count):
        """The offsets of so many different pages."""
        return [n * PAGE for n in self._rng.sample(range(STAGE // PAGE, FIXED // PAGE), count)]

    async def _fill(self, offset):
        await self._volume.write(offset, data := b"x" + self._rng.randbytes(PAGE - 1))
        return data

    async def _punch(self, offset):
        volume = self._volume
        await volume.model.change(offset, bytes(PAGE), volume.device.trim(offset, PAGE))

    async def _take_down(self):
        rig = self._rig
        if (way := self._rng.choice([rig.kill, rig.lose_power, None])) is None:
            await rig.stop()
        else:
            way()

    async def _check_all(self):
        await self._volume.check_flush(self._volume.device.size)
        await self._volume.check_read(0, self._volume.device.size)

    async def dropped_pages(self):
        """What the kernel has failed to write is neither misread nor lost."""
        for offset in self._pages(3):
            await self._fill(offset)
        await self._volume.device.origin()
        self._disk.fail_writeback()
        await self._volume.check_read(0, self._volume.device.size)
        with suppress(StorageError):  # the flush that brings the news
            await self._volume.device.flush()
        await self._check_all()

    async def bad_block(self):
        """A write of all of a bad block mends it, however little of it differs."""
        (offset,) = self._pages(1)
        page = bytearray(await self._volume.device.read(offset, PAGE))
        self._disk.bad.add(offset // PAGE)
        page[self._rng.randrange(PAGE)] ^= 1
        await self._volume.write(offset, bytes(page))
        await self._check_all()

    async def tight_pool(self):
        """What fitted once, thanks to the trims between the writes, fits when it is sent again."""
        *passing, last = offsets = self._pages(self._rng.randint(2, 5))
        for offset in offsets:
            await self._punch(offset)
        await self._volume.device.flush()
        self._disk.fill_up(spare=1)
        for offset in passing:
            await self._fill(offset)
            await self._punch(offset)
        await self._fill(last)
        await self._take_down()
        self._rig.start()
        await self._check_all()

    async def full_pool(self):
        """Whatever else has found no room, overwrites arrive and reads work."""
        hole, *others = self._pages(4)
        for offset in others:
            await self._fill(offset)
        await self._punch(hole)
        await self._volume.device.flush()
        if self._rng.random() < 0.5:  # acknowledged, and then neither there nor able to go there
            await self._fill(hole)
            await self._volume.device.origin()
            self._rig.lose_power()
            self._disk.fill_up()
            self._rig.start()
        else:
            self._disk.fill_up()
            with suppress(NoSpaceError):
                await self._fill(hole)
        written = {offset: await self._fill(offset) for offset in others}
        with suppress(NoSpaceError):
            await self._volume.check_flush(self._volume.device.size)
        for offset, data in written.items():
            assert self._disk.survivor()[offset : offset + PAGE] == data, "an overwrite is stuck"
        await self._volume.check_read(0, self._volume.device.size)
        self._disk.capacity = None
        await self._check_all()

    async def newcomer(self):
        """A restart does not hand the volume to whoever asks first."""
        rig = self._rig
        await self._fill(*self._pages(1))
        await asyncio.sleep(2 * LOGIN_SECONDS)  # so that no earlier connection is still ending
        rig.network.barred.update(self._routes)
        await self._take_down()
        rig.start()
        async with rig.initiator(name="newcomer") as opener:
            read_only = self._rng.random() < 0.3
            with suppress(BusyError):
                await rig.open(self._disk.name, opener, route="other", read_only=read_only)
                raise AssertionError("a newcomer has taken the volume from its writer")
        rig.network.barred.clear()
        await self._check_all()

    async def replaced(self):
        """Nothing is written to what has taken the volume's place while the target was down."""
        rig, rng, disk, device = self._rig, self._rng, self._disk, self._volume.device
        older, then = bytes(disk.content), disk.modified
        offset, other = self._pages(2)
        page = await self._fill(offset)
        await device.flush()
        if busy := rng.random() < 0.5:
            await self._fill(other)
            await device.origin()
        await self._take_down()
        dated = [] if rig.pool.durable else ["restored", "overwritten"]  # as RBD's images are not
        match kind := rng.choice(["medium", "size", *dated]):
            case "restored":
                disk.overwrite(older, modified=then)
            case "medium":
                disk.overwrite(older, modified=disk.modified)
                disk.medium = "another"
            case "size":
                disk.overwrite(rng.choice([older[:-1], older + b"x"]), modified=disk.modified)
            case "overwritten":
                # Unflushed changes hide a later time, unless the store dates each at once.
                disk.overwrite(older, modified=then if busy and not rig.pool.prompt else None)
        stranger = bytes(disk.content)
        rig.start()
        if kind == "overwritten":  # so would a write that is sent into a dead connection
            await asyncio.sleep(LOGIN_SECONDS)
        with suppress(FencedError):
            await device.write(offset, page[:-1] + bytes([page[-1] ^ 1]))
            await device.flush()
            raise AssertionError("the writer has resumed on another volume")
        assert disk.content == stranger, "another volume has been written to"
        await device.abandon()
