import random
from contextlib import AsyncExitStack

import pytest

from bassline.common.limits import MIB
from bassline.initiator.containers.mirror.mirror import Mirror
from tests.support.images import built, file, folder
from tests.support.memory import MemoryDevice

_NOISE = random.Random(7).randbytes(8 * MIB)
_FILES = {
    b"big": [_NOISE[: 5 * MIB + 1234]],
    b"empty": [],
    b"holes": [_NOISE[-9000:], 3 * MIB, _NOISE[-500_000:-9000], 70_000],
    b"other": [_NOISE[6 * MIB : 7 * MIB]],
    b"twice": [_NOISE[7 * MIB :][: 128 << 10]] * 3,
    **{b"small%d" % n: [_NOISE[n * 999 :][:3000]] for n in range(1, 9)},
}


class Host:
    """A cache folder, and an image to open through it any number of times."""

    def __init__(self, stack, cache, stored):
        self._stack, self.cache, self.stored = stack, cache, stored
        self.files = {name: b"".join(map(bytes, parts)) for name, parts in _FILES.items()}

    async def open(self, stored=None, cache=None, **options):
        """A Mirror with its `.source`, `.find(name)`, `.cat(name)` and `.fetched()` bytes."""
        source = MemoryDevice(stored or self.stored, read_only=True)
        mirror = await Mirror.open(source, cache or self.cache, **options)
        await self._stack.enter_async_context(mirror)

        async def cat(name, step=MIB):
            entry = await mirror.find(name)
            return b"".join(
                [await mirror.read(entry, at, step) for at in range(0, entry.size, step)]
            )

        mirror.source, mirror.cat = source, cat
        mirror.find = lambda name: mirror.image.lookup(1, name)
        mirror.fetched = lambda: sum(size for read in source.requests("read") for _, size in read)
        return mirror

    def kept(self, pattern="*"):
        return [path for path in self.cache.glob(f"*/{pattern}") if path.name != "ledger"]

    def space(self):
        return sum(path.stat().st_blocks * 512 for path in self.kept())


@pytest.fixture
async def host(tmp_path):
    device = await built(folder({name: file(*parts) for name, parts in _FILES.items()}))
    async with AsyncExitStack() as stack:
        yield Host(stack, tmp_path / "cache", bytes(device.content))
