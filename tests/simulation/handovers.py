"""One seeded schedule for migratable exports: each request goes to any of them, among faults."""

import asyncio

from bassline.common.device import Device
from bassline.common.limits import KIB, LOGIN_SECONDS, MIB
from bassline.initiator.formats.overlay.opening import create_overlay
from bassline.initiator.formats.qcow2.create import Layout, create_image
from bassline.initiator.formats.qcow2.header import Link
from tests.simulation.clients import FIXED, Clients, Volume
from tests.simulation.faults import KEEPALIVE, TIMEOUT, Faults
from tests.simulation.rig import simulate, source
from tests.simulation.schedule import Outcome, _check_recovery
from tests.support.migration import migratable

_REQUESTS = 60


class Roaming(Device):
    """A guest that is on another host from one request to the next."""

    def __init__(self, sides, rng):
        super().__init__("the guest's disk", FIXED, read_only=False)
        self.sides, self._rng = sides, rng
        self._side, self._restlessness = sides[0], rng.choice([0.1, 0.5, 1])

    def _somewhere(self):
        if self._rng.random() < self._restlessness:
            self._side = self._rng.choice(self.sides)
        return self._side

    async def read_batch(self, *batch):
        await self._somewhere().read_batch(*batch)

    async def write_batch(self, *batch):
        await self._somewhere().write_batch(*batch)

    async def _zero(self, offset, length, allocate, fast):
        await self._somewhere().zero(offset, length, allocate=allocate)

    async def _extents(self, *request):
        return await self._somewhere().extents(*request)

    async def _flush(self):
        for side in self.sides:
            await side.flush()

    async def _release(self):
        for side in self.sides:
            await side.close()


class Image(Volume):
    """What a handover has left undurable shows after a later power loss."""

    async def check_flush(self, length):
        await self.device.flush()
        await self.check_read(0, length)


class Guests(Clients):
    def __init__(self, rng, faults, volume):
        super().__init__(rng, faults, [volume], volume)
        left_out = "_trim", "_resize", "_copy"
        self._kinds = [kind for kind in self._kinds if not kind.__name__.startswith(left_out)]


class Storms(Faults):
    """They strike any export's connection, and often a request that moves the volume."""

    def __init__(self, rig, rng, *, harsh):
        super().__init__(rig, rng, harsh=harsh)
        self._kinds += [self._on_wire] * 4

    def _choose_link(self):
        return self._rng.choice(self._rig.network.ends[-3:])

    def _choose_distance(self):
        return self._rng.randrange(self._rng.choice([50, 400, 1000, 20000]))

    def _strike_disk(self, fault):
        self.read_errors_allowed = True  # the volume cannot leave a holder that cannot flush
        return super()._strike_disk(fault)


def run_handovers(seed):
    """Raises if Bassline breaks a promise."""
    try:
        return simulate(_schedule, f"handovers {seed}")
    except Exception as error:
        error.add_note(f"replay it with: python -m tests.simulation --handovers {seed}")
        raise


async def _make_disk(rig):
    """Gives its name, and what it holds."""
    name = rig.rng.choice(["disk", "disk", "disk.qcow2", "disk.bcow"])
    base = rig.pool.add("disk", rig.rng.randbytes(FIXED))
    async with rig.initiator() as opener:
        if name == "disk.qcow2":
            layout = Layout(cluster_size=4 * KIB)
            await create_image(opener, source(name), FIXED, layout, Link("disk", "raw"))
        elif name == "disk.bcow":
            await create_overlay(opener, source(name), source("disk"))
    return name, base


async def _schedule(rig):
    rng = rig.rng
    rig.network.latency = rng.choice([0.0001, 0.001, 0.01])
    rig.pool.latency = rng.choice([0.0001, 0.001, 0.02])
    rig.pool.durable, rig.pool.prompt = rng.random() < 0.25, rng.random() < 0.7
    name, base = await _make_disk(rig)
    openers = [
        rig.initiator(
            name=host,
            cache=rng.choice(["writeback", "writeback", "writethrough", "none"]),
            cache_size=rng.choice([1, 4 * MIB]),
            keepalive=KEEPALIVE,
            timeout=TIMEOUT,
        )
        for host in "abc"[: rng.choice([2, 2, 3])]
    ]
    disk = source(name, rng.choice(["main", "main", "main,spare"]))
    sides = [await migratable(opener, disk) for opener in openers]
    volume = (Volume if name == "disk" else Image)(Roaming(sides, rng), base)
    faults = Storms(rig, rng, harsh=rng.random() < 0.4)
    guests, workers = Guests(rng, faults, volume), rng.choice([1, 2, 5])

    trouble = asyncio.create_task(faults.run())
    await asyncio.gather(*(guests.work(_REQUESTS // workers) for _ in range(workers)))
    faults.cease()
    await trouble

    await _check_recovery(volume, faults)
    for side in sides:
        await volume.model.check(0, FIXED, side.read(0, FIXED))
    handovers = sum(side.figures()["handovers"] for side in sides)
    await volume.device.close()
    for opener in openers:
        await opener.close()
    await asyncio.sleep(LOGIN_SECONDS + 1)
    assert not len(rig.target.leases), "a lease has outlived its initiator"
    assert not any(opener._journals.used for opener in openers), "journal space has leaked"
    faults.struck["handover"] = handovers
    return Outcome(faults.struck, guests.errors, asyncio.get_running_loop().time())
