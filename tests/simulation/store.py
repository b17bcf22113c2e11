"""A Store on disks that can lose power. It promises what StoredVolume says, and no more."""

import asyncio
from contextlib import suppress

from bassline.common.errors import ExistsError, NotFoundError, StorageError, UnsupportedError
from bassline.common.identity import Identity
from bassline.common.limits import MAX_VOLUME_SIZE
from bassline.common.rangelock import RangeLock
from bassline.common.segments import Segments
from bassline.target.store import NEVER_WRITTEN, Store, StoredVolume, VolumeInfo
from tests.simulation.disk import PoolDisk
from tests.support.powerloss import PowerCutError, PowerLossDevice


class Pool:
    """What a storage node keeps when its target is gone."""

    def __init__(self, power):
        self.power = power
        self.disks, self.epochs = {}, {}
        self.latency = 0.001
        self.durable = False
        """Whether a change is answered only once it is durable, as on Ceph."""
        self.prompt = True
        """Whether a file's time is known after each change, as on a local file system."""
        self.itemises = True
        """Whether a write that fails says which of its parts did."""

    def add(self, name, content):
        self.disks[name] = PoolDisk(content, self.power, name=name)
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

    async def last_epoch(self, name):
        await self._find(name)
        return self._pool.epochs[name]

    async def peek(self, name, length):
        return bytes((await self._find(name)).content[:length])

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
        device = _OrderedDevice(await self._find(name), self._pool, read_only=not writable)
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

    def __init__(self, disk, pool, *, read_only):
        super().__init__(disk, read_only=read_only)
        self.modified = disk.modified
        self._order, self._pool = RangeLock(), pool
        self._failures_heard = disk.failures_heard

    def loss(self):
        """A failure that the kernel has met by itself."""
        if self._failures_heard != self.disk.failures:
            self._failures_heard = self.disk.failures_heard = self.disk.failures
            self._flush_failure = StorageError(f"pages of {self.name} could not be written")
        return self._flush_failure

    async def flush_afresh(self):
        """Unlike a flush, it may succeed after it has failed."""
        try:
            await self._flush()
        finally:
            self._flush_failure = None

    def _put(self, parts):
        try:
            failed = [each for part in parts for each in self.disk.put_what_fits(*part)]
        finally:
            if self._pool.prompt:
                self.modified = self.disk.modified
        if failed:
            error = failed[0][2]
            if self._pool.itemises:
                error.failed = Segments.of(each[:2] for each in failed).table
            raise error

    async def _read(self, segments):
        data = await super()._read(segments)
        for segment in segments if self.disk.bad else ():
            self.disk.require_readable(*segment)
        return data

    async def _perform(self, op, segments, effect):
        if op not in ("write", "zero", "resize"):
            return await super()._perform(op, segments, effect)
        ranges = list(segments) or [(0, MAX_VOLUME_SIZE)]
        async with self._order.exclusive(ranges[0][0], sum(ranges[-1])):
            result = await super()._perform(op, segments, effect)
            if self._pool.durable:
                await self._flush()
            return result

    async def _copy_ranges(self, source, ranges):
        def effect():
            self._put([(to, source.content[at : at + size]) for at, to, size in ranges])

        await self._perform("write", [copy[1:] for copy in ranges], effect)

    async def _flush(self):
        try:
            await super()._flush()
        finally:
            self.modified = self.disk.modified
        if (loss := self.loss()) is not None:
            raise loss

    async def _resize(self, size):
        try:
            await super()._resize(size)
        finally:
            self.modified = self.disk.modified


class _Volume(StoredVolume):
    def __init__(self, pool, device):
        self._pool, self.device, self.prompt = pool, device, pool.prompt
        disk = device.disk
        self._found = Identity(
            len(disk.content), disk.medium, modified_ns=disk.modified, changed_ns=disk.changed
        )
        device.gate = lambda op, done: pool.gate(op, done)

    async def read_epoch(self):
        await self._pool.gate("epoch", False)
        return self._pool.epochs[self.device.name]

    async def write_epoch(self, epoch):
        await self._pool.gate("epoch", False)
        self.device.require_power()
        self._pool.epochs[self.device.name] = epoch
        await self._pool.gate("epoch", True)

    async def leave(self, epoch, *, flushed):
        device, recorded = self.device, False
        await self._pool.gate("epoch", False)
        with suppress(PowerCutError):
            device.require_power()
            device.disk.sync_times()
            left = self._found._replace(size=device.size, modified_ns=device.modified)
            if self._pool.epochs[device.name].token == epoch.token:
                self._pool.epochs[device.name] = epoch._replace(left=left, flushed=flushed)
                recorded = True
        await device.abandon()
        return recorded

    def identity(self):
        return self._found

    @property
    def modified_ns(self):
        return self.device.modified

    async def recover(self, *, suspect):
        device = self.device
        try:
            try:
                await device.flush_afresh()
            except StorageError:
                suspect = True
                await device.flush_afresh()
        finally:
            device.require_power()
            if suspect:
                device.disk.drop_cache()

    def loss(self):
        return self.device.loss()
