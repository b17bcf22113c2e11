import random

import pytest

from bassline.common.limits import MIB
from bassline.initiator.cache.device import CachedDevice
from bassline.initiator.cache.memory import CacheMemory
from tests.support.memory import MemoryDevice


@pytest.fixture
def lower():
    return MemoryDevice(random.Random(0).randbytes(4 * MIB))


@pytest.fixture
async def cache(lower):
    """256 pages: 192 may be dirty, and write-back hurries at 64."""
    return CachedDevice(lower, CacheMemory(MIB))
