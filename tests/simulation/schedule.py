"""One seeded schedule: a configuration, clients, faults, and the checks at the end."""

import asyncio
import random
import zlib
from collections import Counter
from functools import partial
from typing import NamedTuple
from unittest import mock

from bassline.common.errors import StorageError
from bassline.common.limits import KIB, LOGIN_SECONDS, MAX_COPY, MAX_FRAME_DATA, MIB
from bassline.initiator.cache import device as cached_device
from bassline.initiator.remote import volume as remote_volume
from tests.simulation.clients import BULK, FIXED, Clients, Volume
from tests.simulation.drills import Drills
from tests.simulation.faults import KEEPALIVE, TIMEOUT, Faults
from tests.simulation.rig import simulate, source

_POLICIES = [
    {"cache": "writeback"},
    {"cache": "writeback"},
    {"cache": "writeback", "legacy": True},
    {"cache": "writethrough"},
    {"cache": "writethrough", "legacy": True},
    {"cache": "none"},
]
_REQUESTS = 100


class Outcome(NamedTuple):
    faults: Counter
    errors: int
    fingerprint: tuple
    """It differs between two runs that differ at all."""


def run_schedule(seed):
    """Raises if Bassline breaks a promise."""
    small = random.Random(f"frames {seed}").random() < 0.3  # so that requests take several
    routes = random.Random(f"routes {seed}").choice(["main", "main", "main,spare,third"])
    durable = random.Random(f"durable {seed}").random() < 0.25
    with (
        mock.patch.object(cached_device, "_BULK", BULK),
        mock.patch.multiple(
            remote_volume,
            MAX_FRAME_DATA=20_000 if small else MAX_FRAME_DATA,
            MAX_COPY=20_000 if small else MAX_COPY,
        ),
    ):
        try:
            return simulate(partial(_schedule, routes, durable), seed)
        except Exception as error:
            error.add_note(f"replay it with: python -m tests.simulation {seed}")
            raise


async def _schedule(routes, durable, rig):
    rng, rig.pool.durable = rig.rng, durable
    rig.network.latency = rng.choice([0.0001, 0.001, 0.01])
    rig.pool.latency = rng.choice([0.0001, 0.001, 0.02])
    rig.pool.prompt, rig.pool.itemises = rng.random() < 0.7, rng.random() < 0.7
    opener = rig.initiator(
        **(policy := rng.choice(_POLICIES)),
        cache_size=rng.choice([1, 1, 512 * KIB, 4 * MIB]),
        journal=rng.choice([4 * KIB, 64 * KIB, 2 * MIB, 2 * MIB]),
        window=rng.choice([1, 4, 256, 256]),
        keepalive=KEEPALIVE,
        timeout=TIMEOUT,
    )

    async def open_volume(name, *, read_only=False):
        disk = rig.pool.add(name, rng.randbytes(FIXED // 4) * 4)
        return Volume(await opener.open(source(name, routes), read_only=read_only), disk)

    base = await open_volume("base", read_only=True)
    volumes = [await open_volume(f"v{number}") for number in range(rng.choice([1, 1, 2, 3]))]
    if policy["cache"] == "none":  # a cache may rightly be late with an older write
        for volume in volumes:
            volume.disk.on_write = volume.model.require_current
    faults = Faults(rig, rng, harsh=rng.random() < 0.5)
    clients, workers = Clients(rng, faults, volumes, base), rng.choice([1, 2, 5, 10])

    trouble = asyncio.create_task(faults.run())
    await asyncio.gather(*(clients.work(_REQUESTS // workers) for _ in range(workers)))
    faults.cease()
    await trouble

    for volume in [*volumes, base]:
        await _check_recovery(volume, faults)
    faults.struck["drill: " + await Drills(rig, volumes[0], routes).run_one()] += 1
    for volume in [*volumes, base]:
        await volume.device.close()
    await opener.close()
    await asyncio.sleep(LOGIN_SECONDS + 1)  # for the target to notice every dead connection
    assert opener._journals.used == 0, "journal space has leaked"
    assert not len(rig.target.leases), "a lease has outlived its initiator"
    assert not rig.target.connections, "a connection has outlived its initiator"
    disks = [zlib.crc32(disk.durable) for disk in rig.power.disks]
    traffic = [(end.delivered, end.peer.delivered) for end in rig.network.ends]
    now = asyncio.get_running_loop().time()
    return Outcome(faults.struck, clients.errors, (disks, traffic, now))


async def _check_recovery(volume, faults):
    """With the faults over, nothing that was acknowledged is missing."""
    if faults.errors_allowed:
        await asyncio.sleep(LOGIN_SECONDS + 2)
        try:
            await volume.device.flush()
        except StorageError:  # one more flush may bring the news of an earlier failure
            await asyncio.sleep(LOGIN_SECONDS + 2)
    await volume.check_flush(volume.device.size)
    await volume.check_read(0, volume.device.size)
