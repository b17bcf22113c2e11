"""Overlays whose copies run on a target that loses power, so that they are sent again."""

import asyncio
import logging

import pytest

from bassline.common.limits import KIB, MIB
from bassline.initiator.formats.overlay import flusher
from bassline.initiator.formats.overlay.device import Overlay
from bassline.initiator.formats.overlay.layout import KINDS, format_overlay
from bassline.initiator.remote.attachment import Attachment
from tests.simulation.clients import FIXED, STAGE, Clients, Volume
from tests.simulation.faults import KEEPALIVE, TIMEOUT, Faults
from tests.simulation.rig import simulate, source
from tests.simulation.schedule import _check_recovery
from tests.support import overlays

_REQUESTS = 60


class OverlayVolume(Volume):
    def __init__(self, device, disk, base):
        super().__init__(device, base)
        self.disk, self._base = disk, base

    async def check_flush(self, length):
        async def flush_and_crash():
            await self.device.flush()
            return (await overlays.Rig(self._base.content).content(self.disk.survivor()))[:length]

        await self.model.check(0, length, flush_and_crash())


class Scribblers(Clients):
    """Their requests are mostly small and close together, which keeps blocks in transit."""

    async def _somewhere(self, volume, request):
        rng = self._rng
        if rng.random() < 0.1:
            await super()._somewhere(volume, request)
            return
        near = rng.choice([rng.randrange(FIXED), self._recent[-1][0] + rng.randint(-3000, 3000)])
        length = rng.randint(1, rng.choice([16, 600, 600, 9000]))
        self._recent.append((min(max(near, STAGE), FIXED - length), length))
        await request(*self._recent[-1])
        await asyncio.sleep(rng.choice([0, 0, 0.11]))  # which lets the copies begin


async def schedule(rig):
    rng = rig.rng
    rig.network.latency = rng.choice([0.0001, 0.001, 0.01])
    rig.pool.latency = rng.choice([0.0001, 0.001, 0.02])
    opener = rig.initiator(
        cache=rng.choice(["writeback", "writeback", "writethrough", "none"]),
        cache_size=rng.choice([1, 4 * MIB]),
        journal=rng.choice([64 * KIB, 2 * MIB, 2 * MIB]),
        keepalive=KEEPALIVE,
        timeout=TIMEOUT,
    )
    base, disk = rig.pool.add("base", rng.randbytes(FIXED)), rig.pool.add("upper", b"")
    upper = await opener.open(source("upper"))
    await format_overlay(upper, FIXED, rng.choice(KINDS), overlays.ORIGIN)
    await upper.flush()
    lower = await opener.open(source("base"), read_only=True)
    volume = OverlayVolume(overlay := await Overlay.open(upper, lower), disk, base)
    faults = Faults(rig, rng, harsh=rng.random() < 0.4)
    clients, workers = Scribblers(rng, faults, [volume], Volume(lower, base)), rng.choice([1, 3, 6])

    trouble = asyncio.create_task(faults.run())
    await asyncio.gather(*(clients.work(_REQUESTS // workers) for _ in range(workers)))
    faults.cease()
    await trouble

    await _check_recovery(volume, faults)
    await overlay.settle()
    await volume.check_flush(overlay.size)
    await overlay.close()
    await opener.close()


@pytest.mark.parametrize("slack", [816, -1000], ids=["appending", "compacting"])
def test_no_fault_loses_a_flush_or_lets_a_copy_land_on_later_bytes(slack, monkeypatch, caplog):
    resend, copies = Attachment._resend, []

    async def resend_and_count(self, *arguments):
        copies.extend(request for request in self.journal if request.source)
        await resend(self, *arguments)

    caplog.set_level(logging.CRITICAL, "bassline")
    monkeypatch.setattr(Attachment, "_resend", resend_and_count)
    monkeypatch.setattr(flusher, "_SLACK_RECORDS", slack)
    for seed in range(5 * overlays.SEEDS.start, 5 * overlays.SEEDS.stop):
        print("seed", seed)
        simulate(schedule, f"{slack} {seed}")
    assert copies
