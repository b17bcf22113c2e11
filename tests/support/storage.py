"""A Storage whose files are the Disks of powerloss.py, so that a whole chain can lose power.

    storage = PowerLossStorage.of(folder)       # files that QEMU made
    chain = await Chain.open(storage, Path("1.qcow2"), read_only=False)
    storage.power.on_change = lambda: crashes.append(storage.survivors())
    ...
    dump(crashes[0], elsewhere)                 # for QEMU to judge
    PowerLossStorage(crashes[0])                # to start again from there

Creating, removing and swapping are atomic and durable, and each counts as a change.
"""

import itertools
from functools import partial
from pathlib import Path

from bassline.common.errors import BusyError, ExistsError, NotFoundError
from bassline.common.limits import KIB
from bassline.common.references import Survey, dependants_among, locate_by_name, references_in
from bassline.initiator.cache.device import CachedDevice
from bassline.initiator.cache.memory import CacheMemory
from bassline.initiator.formats.lru import LruCache
from bassline.initiator.formats.storage import MIN_DECOMPRESSED
from tests.support.memory import jitter
from tests.support.powerloss import Disk, Power

_identities = itertools.count()


class PowerLossStorage:
    """A source is a Path, of which only the name counts."""

    def __init__(self, files=(), *, seed=0, cache=256 * KIB, jittery=False):
        """`files` maps names to contents. With a `cache` of 0, there is none."""
        self.power = Power(seed)
        self.disks = {}
        self.devices = []
        """Every opening so far. Each has a `log` of its requests."""
        self._cache, self._jittery = cache, jittery
        self._memories, self.decompressed = {}, LruCache(MIN_DECOMPRESSED)
        for name, content in dict(files).items():
            self._add(name, content)

    @classmethod
    def of(cls, folder, **options):
        files = {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}
        return cls(files, **options)

    def contents(self):
        """Each file as it reads now."""
        return {name: bytes(disk.content) for name, disk in self.disks.items()}

    def survivors(self):
        """What each file might hold if the power went now. It disturbs nothing."""
        return {name: disk.survivor() for name, disk in self.disks.items()}

    def open_devices(self):
        return [d for d in self.devices if not d.closed and d.boot == self.power.boots]

    async def open_uncached(self, source, *, read_only, force=False):
        disk = self._find(source)
        self._require_unused(disk, readers_too=not read_only)
        device = disk.open(read_only=read_only)
        device.boot = self.power.boots
        if read_only:
            device.stamp = f"{disk.identity}.{disk.version}"
        if self._jittery:
            jitter(device, self.power.rng)
        self.devices.append(device)
        return device

    def cached(self, device):
        if not self._cache:
            return device
        if self.power.boots not in self._memories:
            self._memories[self.power.boots] = CacheMemory(self._cache)
        return CachedDevice(device, self._memories[self.power.boots])

    async def create(self, source, size):
        if source.name in self.disks:
            raise ExistsError(f"{source} exists already")
        self._add(source.name, bytes(size))
        self.power.count_change()

    async def remove(self, source):
        self._require_unused(disk := self._find(source))
        del self.disks[source.name]
        self.power.disks.remove(disk)
        self.power.count_change()

    async def swap(self, a, b):
        for name, disk in (b.name, self._find(a)), (a.name, self._find(b)):
            self._require_unused(disk)
            self.disks[name], disk.name = disk, name
        self.power.count_change()

    async def peek(self, source, length):
        return bytes(self._find(source).content[:length])

    async def survey(self, layers, *, near, doubtful):
        files = self.contents().items()
        named = [each for name, data in files for each in references_in(data, name, len(data))]
        locate = partial(locate_by_name, self.disks)
        found = dependants_among(named, [layer.name for layer in layers], locate)
        return Survey([each._replace(name=str(Path.cwd() / each.name)) for each in found], [])

    def _add(self, name, content):
        self.disks[name] = disk = Disk(content, self.power, name=name)
        disk.identity = next(_identities)

    def _find(self, source):
        if source.name not in self.disks:
            raise NotFoundError(f"{source} does not exist")
        return self.disks[source.name]

    def _require_unused(self, disk, *, readers_too=True):
        if any(d.disk is disk and (readers_too or not d.read_only) for d in self.open_devices()):
            raise BusyError(f"{disk.name} is in use")


def dump(files, folder):
    """Writes what contents() or survivors() gave, sparing the zeros at each file's end."""
    Path(folder).mkdir(exist_ok=True)
    for name, content in files.items():
        with open(Path(folder) / name, "wb") as file:
            file.write(content[: _without_zeros(content)])
            file.truncate(len(content))
    return folder


def _without_zeros(content):
    zeros, end = bytes(256 * KIB), len(content)
    while end and content.endswith(zeros[:end], 0, end):
        end = max(end - len(zeros), 0)
    return end
