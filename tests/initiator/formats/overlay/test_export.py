"""An export that ends with copies pending."""

import asyncio
from types import SimpleNamespace
from unittest.mock import AsyncMock

import pytest

from bassline.common.errors import InvalidError
from bassline.initiator.cache.policies import WriteThrough
from bassline.initiator.host.daemon import _wind_down
from bassline.initiator.host.nbd.server import NbdServer
from tests.support.overlays import Rig, patched


@pytest.mark.parametrize("through", [False, True])
async def test_no_copy_comes_after_the_last_flush(through):
    rig = await Rig.new()
    async with await rig.open() as overlay:
        await overlay.write(5, b"x")
        server = NbdServer(WriteThrough(overlay) if through else overlay, "disk")
        signals = SimpleNamespace(next=asyncio.Event().wait)
        assert await _wind_down(server, AsyncMock(), signals, 10)
        version = rig.disk.version
        with pytest.raises(InvalidError):
            await overlay.settle()
    assert rig.disk.version == version
    assert await rig.content(rig.disk.durable) == patched(rig.base, (5, b"x"))
