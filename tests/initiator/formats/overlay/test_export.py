"""An export that ends with copies pending."""

from unittest.mock import AsyncMock

import pytest

from bassline.common.errors import InvalidError
from bassline.initiator.cache.policies import WriteThrough
from bassline.initiator.host.disk import ServedDisk
from bassline.initiator.host.nbd.server import NbdServer
from bassline.initiator.host.sockets import Sockets
from bassline.initiator.host.spec import DiskSpec
from tests.support.overlays import Rig, patched


@pytest.mark.parametrize("through", [False, True])
async def test_no_copy_comes_after_the_last_flush(through, tmp_path):
    rig, stacks = await Rig.new(), AsyncMock()
    async with await rig.open() as overlay:
        await overlay.write(5, b"x")
        stacks.open.return_value = WriteThrough(overlay) if through else overlay
        spec = DiskSpec(name="disk", source=tmp_path)
        disk = ServedDisk(spec, NbdServer("disk"), "", stacks, Sockets())
        await disk.open(watched=False)
        await disk.stop()
        version = rig.disk.version
        with pytest.raises(InvalidError):
            await overlay.settle()
    assert rig.disk.version == version
    assert await rig.content(rig.disk.durable) == patched(rig.base, (5, b"x"))
