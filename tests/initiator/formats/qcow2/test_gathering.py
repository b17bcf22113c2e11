import pytest

from bassline.initiator.formats.qcow2 import backing
from bassline.initiator.formats.qcow2.chain import Chain
from bassline.initiator.formats.qcow2.indexing import index_chain
from tests.support import qemu
from tests.support.reshaping import TOP, mixed_chain
from tests.support.storage import PowerLossStorage


@pytest.mark.parametrize("seed", range(3))
async def test_a_busy_slice_reads_the_entries_of_all_layers_at_once(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(backing, "_BUSY_SLICE", 1)
    mixed_chain(tmp_path, seed, depth=7)
    storage = PowerLossStorage.of(tmp_path)
    await index_chain(storage, TOP, lambda done, total: None)
    async with await Chain.open(storage, TOP, read_only=True) as chain:
        below = chain.stack.view.backing
        await below.runs(0, 1)
        for index, entry in enumerate(await below.slice(0)):
            if not entry & 3:  # unread, so its owner must have no entry for it
                owner = below.ancestors[(entry >> 51) - 1]
                assert owner.raw or index + 1 << below.bits > owner.size
        qemu.assert_same(await chain.read(0, chain.size), qemu.content(tmp_path / TOP))
