"""A real target and real initiators, with only the clock, the network and the disks replaced."""

import asyncio
import inspect
import random
from dataclasses import replace

from bassline.common.address import parse_targets
from bassline.initiator.disks.opener import Opener
from bassline.initiator.disks.settings import Settings
from bassline.initiator.remote import session
from bassline.initiator.source import RemoteSource
from bassline.target.connection import Connection, Target
from bassline.target.leases import Leases
from tests.simulation import clock
from tests.simulation.network import Network
from tests.simulation.store import Pool, PoolStore
from tests.support.powerloss import Power

OLD = b"o" * 65536


def source(name, route="main"):
    """Every route leads to the one target, but each can be barred."""
    return RemoteSource(parse_targets(route), name)


class _Connection(Connection):
    """It hashes by number and not by address, so that a set of them has the same order each run."""

    def __init__(self, target, number):
        super().__init__(target)
        self._number = number

    def __hash__(self):
        return self._number


class Rig:
    """Tokens and nonces stay random: only whether two are equal has any effect."""

    def __init__(self, seed):
        self.rng = random.Random(seed)
        self.power = Power(self.rng.random())
        self.pool = Pool(self.power)
        self.network = Network(random.Random(self.rng.random()))
        self.start()

    @property
    def link(self):
        """The initiator's end of the newest connection."""
        return self.network.ends[-1]

    def initiator(self, *, journal=None, window=None, **settings):
        opener = Opener(Settings(**{"name": "main", "cache_size": 1 << 20, **settings}))
        if journal is not None:
            opener._journals.limit = journal
        if window is not None:
            opener._terms = replace(opener._terms, window_requests=window)
        return opener

    async def open(self, name="disk", opener=None, *, route="main", read_only=False, **settings):
        """Opens a volume, on a new initiator unless given one. A new volume holds OLD."""
        if name not in self.pool.disks:
            self.pool.add(name, OLD)
        force = settings.pop("force", False)
        opener = opener or self.initiator(**{"name": route, **settings})
        return await opener.open(source(name, route), read_only=read_only, force=force)

    def start(self):
        target = self.target = Target(Leases(PoolStore(self.pool)))
        target.leases.admission.begin_grace()
        self.network.accept = lambda: _Connection(target, len(self.network.ends))

    async def stop(self):
        """As on SIGTERM."""
        self.network.accept = None
        await self.target.shut_down()

    def kill(self):
        """As on SIGKILL: the kernel closes the connections and keeps the page cache."""
        self.power.kill()
        self.network.accept = None
        for end in self.network.ends:
            end.peer.abort()

    def lose_power(self):
        """Initiators are told nothing."""
        self.power.cut()
        self.network.accept = None
        for end in self.network.ends:
            end.silence()
            end.peer.abort()


def simulate(scenario, seed):
    """Runs `scenario(rig)` on a virtual clock."""

    async def main():
        rig = Rig(seed)
        asyncio.get_running_loop().network = rig.network
        return await scenario(rig)

    spread, session.random = session.random, random.Random(seed)
    try:
        return clock.run(main())
    finally:
        session.random = spread


def simulated(test):
    """Makes a pytest test of a coroutine function whose first argument is a Rig.

    A power loss in such a test drops all that it may.
    """

    def run(**arguments):
        async def scenario(rig):
            rig.power.odds = [0]
            await test(rig, **arguments)

        simulate(scenario, seed=0)

    run.__name__, run.__doc__ = test.__name__, test.__doc__
    run.__signature__ = inspect.Signature(list(inspect.signature(test).parameters.values())[1:])
    return run
