"""Disks that lose power, fill up and fail.

The failure model:

- A change is read back at once, but is durable only after a flush that began after it.
- When the power goes, each write, zero and trim that is not durable is kept, dropped or torn, on
  its own and whatever became of those before it. Each segment of a request counts as a write.
- A torn change keeps any of its sectors and drops the rest. It never harms a byte outside its
  range, and never leaves a byte that nobody wrote. A trim writes zeros.
- A resize is kept or dropped if the power goes during it, and is durable once it has returned.
  It makes no other change durable. A growth is in doubt until a flush, with all that lies in it.
- A change that fails is torn.
- A flush that fails is a power loss that nobody sees: what it did not keep is gone, also for reads.
  Every later flush of that Device fails too, but one that is opened afterwards starts clean.

To crash a format at every write point, run its work once and look at each moment:

    power = Power(seed)
    device = Disk(content, power).open()
    power.on_change = lambda: images.append(power.survivors())

or set `power.cut_at`, and the work ends there with a PowerCutError.
"""

import random

from bassline.common.errors import StorageError
from tests.support.memory import MemoryDevice


class PowerCutError(StorageError):
    """The machine that had this Device open is gone."""


class Power:
    """One machine's supply, which any number of disks share."""

    def __init__(self, seed=0):
        self.rng = random.Random(seed)
        self.disks = []
        self.changes = 0
        """Writes, zeros, trims and resizes so far, on all disks."""
        self.cut_at = None
        """The power goes during the change that brings `changes` to this."""
        self.on_change = lambda: None
        """Called during each change."""
        self.odds = [0, 0.1, 0.5, 0.9, 1]
        """A loss keeps each change with one of these. The extremes show missing barriers best."""
        self.boots = 0

    def survivors(self):
        """What each disk might hold if the power went now. It disturbs nothing."""
        return [disk.survivor() for disk in self.disks]

    def cut(self):
        """Every open Device fails from now on. The disks can be opened again at once."""
        for disk in self.disks:
            disk.lose_unsynced()
        self.kill()

    def kill(self):
        """Ends the process alone: what it had not synced is still in the page cache."""
        self.boots += 1

    def count_change(self):
        self.changes += 1
        self.on_change()
        if self.changes == self.cut_at:
            self.cut()
            raise PowerCutError("the power went")


class Disk:
    """A file's bytes, which outlive the Devices that are opened on them."""

    def __init__(self, content, power=None, *, name="disk", sector=512):
        self.name, self.sector = name, sector
        self.power = power or Power()
        self.power.disks.append(self)
        self.content, self.durable = bytearray(content), bytearray(content)
        self.version = 0
        """Goes up with each change, as a file's time of change does."""
        self.failing = {}
        """The class of error for "read", "write" (any change) and "flush", while they fail."""
        self._unsynced = []
        self._resizing = None
        self._growths = []

    def open(self, *, read_only=False):
        return PowerLossDevice(self, read_only=read_only)

    def survivor(self):
        """What it might hold if the power went now. Each call draws anew."""
        rng, image = self.power.rng, bytearray(self.durable)
        kept = rng.choice(self.power.odds)
        _set_size(image, len(self.content))
        for _, offset, data in self._unsynced:
            if rng.random() < kept:
                torn = kept < 1 and rng.random() < 0.3
                for at, part in self._tear(offset, data) if torn else [(offset, data)]:
                    image[at : at + len(part)] = part
        if self._growths:
            _set_size(image, rng.choice([len(self.durable), *(size for _, size in self._growths)]))
        if self._resizing is not None and rng.random() < 0.5:
            _set_size(image, self._resizing)
        return image

    def lose_unsynced(self):
        self.durable[:] = self.content[:] = self.survivor()
        self._unsynced.clear()
        self._growths.clear()

    def put(self, offset, data):
        error = self.failing.get("write")
        self.version += 1
        for at, part in self._tear(offset, data) if error else [(offset, data)]:
            assert at + len(part) <= len(self.content), "a write lies past the end"
            self.content[at : at + len(part)] = part
            self._unsynced.append((self.version, at, bytes(part)))
        self.power.count_change()
        self.raise_if_failing("write")

    def grow(self, size):
        self.raise_if_failing("write")
        self.version += 1
        _set_size(self.content, size)
        self._growths.append((self.version, size))
        self.power.count_change()

    def resize(self, size):
        self.raise_if_failing("write")
        self.version += 1
        self._resizing = size
        try:
            self.power.count_change()
        finally:
            self._resizing = None
        _set_size(self.content, size)
        _set_size(self.durable, size)
        self._growths.clear()
        self._unsynced = [(v, at, data[: size - at]) for v, at, data in self._unsynced if at < size]

    def sync(self, version):
        """Makes the changes up to a version durable."""
        if "flush" in self.failing:
            self.lose_unsynced()
            self.raise_if_failing("flush")
        while self._growths and self._growths[0][0] <= version:
            _set_size(self.durable, self._growths.pop(0)[1])
        covered = [change for change in self._unsynced if change[0] <= version]
        for _, at, data in covered:
            self.durable[at : at + len(data)] = data
        del self._unsynced[: len(covered)]

    def raise_if_failing(self, what):
        if (error := self.failing.get(what)) is not None:
            raise error(f"cannot {what} {self.name}")

    def _tear(self, offset, data):
        for start in range(offset - offset % self.sector, offset + len(data), self.sector):
            if self.power.rng.random() < 0.5:
                at = max(start, offset)
                yield at, data[at - offset : start + self.sector - offset]


class PowerLossDevice(MemoryDevice):
    """One opening of a Disk. It has a MemoryDevice's `log` and `gate`."""

    def __init__(self, disk, *, read_only=False):
        super().__init__(b"", read_only=read_only, name=disk.name)
        self.disk, self.content, self.size = disk, disk.content, len(disk.content)
        self._boot = disk.power.boots
        self._flush_failure = None

    def require_power(self):
        if self._boot != self.disk.power.boots:
            raise PowerCutError("the power went")

    async def _perform(self, op, segments, effect):
        def powered_effect():
            self.require_power()
            if op in ("read", "extents"):
                self.disk.raise_if_failing("read")
            return effect()

        return await super()._perform(op, segments, powered_effect)

    def _put(self, parts):
        for offset, data in parts:
            self.disk.put(offset, data)

    async def _flush(self):
        version = self.disk.version

        def effect():
            if self._flush_failure is not None:
                raise self._flush_failure
            try:
                self.disk.sync(version)
            except StorageError as error:
                self._flush_failure = error
                raise

        await self._perform("flush", [], effect)

    async def grow(self, size):
        def effect():
            self.disk.grow(size)
            self.size = size

        await self._perform("resize", [], effect)

    async def _resize(self, size):
        def effect():
            self.disk.resize(size)
            self.size = size

        await self._perform("resize", [], effect)


def _set_size(image, size):
    image[size:] = b""
    image += bytes(size - len(image))
