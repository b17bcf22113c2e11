"""A Store on disks that can lose power. It promises what StoredVolume says, and no more."""

import asyncio

from bassline.common.errors import ExistsError, NotFoundError, UnsupportedError
from bassline.common.limits import MAX_VOLUME_SIZE
from bassline.common.rangelock import RangeLock
from bassline.target.store import NEVER_WRITTEN, Store, StoredVolume, VolumeInfo
from tests.support.powerloss import Disk, PowerCutError, PowerLossDevice


class Pool:
    """What a storage node keeps when its target is gone."""

    def __init__(self, power):
        self.power = power
        self.disks, self.epochs = {}, {}
        self.latency = 0.001
        self.durable = False
        """Whether a change is answered only once it is durable, as on Ceph."""

    def add(self, name, content):
        self.disks[name] = Disk(content, self.power, name=name)
        self.epochs[name] = NEVER_WRITTEN
        return self.disks[name]

    async def gate(self, op, done):
        """Replace this to hold disk work up."""
        if self.power.rng.random() < 0.4:
            await asyncio.sleep(self.latency * self.power.rng.random())


class PoolStore(Store):
    """One target process's view of a Pool."""

    identity = "simulated"

    def __init__(self, pool):
        self._pool, self._boot = pool, pool.power.boots

    @property
    def durable(self):
        return self._pool.durable

    async def volumes(self):
        return [await self.info(name) for name in sorted(self._pool.disks)]

    async def info(self, name):
        size = len((await self._find(name)).content)
        return VolumeInfo(name, size, size, name)

    async def create(self, name, size):
        if name in self._pool.disks:
            raise ExistsError(f"{name} exists")
        self._pool.add(name, bytes(size))

    async def remove(self, name):
        await self._find(name)
        del self._pool.disks[name]

    async def swap(self, a, b):
        raise UnsupportedError("the simulation's volumes keep their names")

    async def open(self, name, *, writable):
        device = _OrderedDevice(await self._find(name), self.durable, read_only=not writable)
        return _Volume(self._pool, device)

    async def _find(self, name):
        await self._pool.gate("find", False)
        if self._boot != self._pool.power.boots:
            raise PowerCutError("the power went")
        if name not in self._pool.disks:
            raise NotFoundError(f"there is no volume {name}")
        return self._pool.disks[name]


class _OrderedDevice(PowerLossDevice):
    """Changes that overlap take effect, and return, in the order they were made."""

    def __init__(self, disk, durable, *, read_only):
        super().__init__(disk, read_only=read_only)
        self.flushed_version = disk.version
        self._order, self._durable = RangeLock(), durable

    async def _perform(self, op, segments, effect):
        if op not in ("write", "zero", "resize"):
            return await super()._perform(op, segments, effect)
        ranges = list(segments) or [(0, MAX_VOLUME_SIZE)]
        async with self._order.exclusive(ranges[0][0], sum(ranges[-1])):
            result = await super()._perform(op, segments, effect)
            if self._durable:
                await self._flush()
            return result

    async def _copy_ranges(self, source, ranges):
        def effect():
            self._put([(to, source.content[at : at + size]) for at, to, size in ranges])

        await self._perform("write", [copy[1:] for copy in ranges], effect)

    async def _flush(self):
        await super()._flush()
        self.flushed_version = self.disk.version


class _Volume(StoredVolume):
    def __init__(self, pool, device):
        self._pool, self.device = pool, device
        device.gate = lambda op, done: pool.gate(op, done)

    async def read_epoch(self):
        await self._pool.gate("epoch", False)
        return self._pool.epochs[self.device.name]

    async def write_epoch(self, epoch):
        await self._pool.gate("epoch", False)
        self.device.require_power()
        self._pool.epochs[self.device.name] = epoch
        await self._pool.gate("epoch", True)

    @property
    def modified_ns(self):
        return self.device.flushed_version
