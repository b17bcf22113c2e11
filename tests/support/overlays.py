"""An overlay on a disk that can lose power, over a lower layer in memory."""

import os
import random

from bassline.common.errors import StorageError
from bassline.common.limits import KIB
from bassline.initiator.cache.device import CachedDevice
from bassline.initiator.cache.memory import CacheMemory
from bassline.initiator.formats.overlay.device import Overlay
from bassline.initiator.formats.overlay.layout import Origin, format_overlay
from tests.support.memory import MemoryDevice
from tests.support.powerloss import Disk, Power

ORIGIN = Origin("base.img", "raw", b"identity")
# BASSLINE_SEEDS=0:500 runs more than the few that every run has time for.
SEEDS = range(*map(int, os.environ.get("BASSLINE_SEEDS", "0:4").split(":")))


class Rig:
    """`disk` holds the upper file. `upper` and `lower` are the latest opening's, uncached."""

    def __init__(self, base, file=b"", *, seed=0, cache=False):
        self.base, self.disk, self.cache = bytes(base), Disk(file, Power(seed)), cache

    @classmethod
    async def new(cls, kind="multi", size=256 * KIB, *, base_size=None, **options):
        rig = cls(random.Random(0).randbytes(size if base_size is None else base_size), **options)
        async with rig.disk.open() as upper:
            await format_overlay(upper, size, kind, ORIGIN)
        return rig

    async def open(self, *, read_only=False):
        self.upper = upper = self.disk.open(read_only=read_only)
        self.lower = MemoryDevice(self.base, read_only=True, name="lower")
        if self.cache:
            upper = CachedDevice(upper, CacheMemory(256 * KIB))
        return await Overlay.open(upper, self.lower)

    async def content(self, file=None):
        """What the upper file shows, or another on the same base."""
        rig = Rig(self.base, self.disk.content if file is None else file)
        async with await rig.open(read_only=True) as overlay:
            return bytes(await overlay.read(0, overlay.size))

    def break_lower(self):
        """Gives the function that mends it."""
        lower, others = self.lower, self.lower.gate

        async def gate(op, done):
            raise StorageError("cannot read lower")

        lower.gate = gate
        return lambda: setattr(lower, "gate", others)


def patched(content, *writes):
    content = bytearray(content)
    for offset, data in writes:
        content[offset : offset + len(data)] = data
    return content
