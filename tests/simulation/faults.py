"""What goes wrong in a schedule, and when."""

import asyncio
from collections import Counter

from bassline.common.errors import NoSpaceError, StorageError
from tests.simulation.disk import PAGE

KEEPALIVE = 1
TIMEOUT = 200
# Each can cost a login's ten seconds and a restart's five, and all must fit in the time-out.
MOST_FAULTS = 10


class Faults:
    """Brings faults one after another, at moments that the traffic decides."""

    def __init__(self, rig, rng, *, harsh):
        self._rig, self._rng = rig, rng
        self.struck = Counter()
        self.errors_allowed = False
        """Until a harsh fault has struck, clients must see nothing but pauses."""
        self.read_errors_allowed = False
        """Reads go on working whatever becomes of writes."""
        self._kinds = [self._on_wire] * 3 + [self._stop, self._kill] + [self._lose_power] * 3
        if harsh:
            self._kinds += [self._fail_disk] * 6 + [self._stay_away] * 2
            self._kinds += [self._fail_silently, self._fill_pool, self._spoil_blocks] * 3
        self._over = False
        self._progress = asyncio.Event()

    def note_progress(self):
        self._progress.set()

    def cease(self):
        self._over = True
        self._progress.set()

    async def run(self):
        rng = self._rng
        for _ in range(rng.randint(1, MOST_FAULTS)):
            if rng.random() < 0.3:  # into the recovery from the last one
                await self._await_connection()
                await asyncio.sleep(rng.random() * 12 * self._rig.network.latency)
            else:
                await self._await_requests(rng.randint(1, 20))
            if not self._over:
                await rng.choice(self._kinds)()

    async def _await_requests(self, count):
        for _ in range(count):
            if not self._over:
                self._progress.clear()
                await self._progress.wait()

    async def _await_connection(self):
        self._rig.network.on_connect = lambda _: self._progress.set()
        await self._await_requests(1)
        self._rig.network.on_connect = lambda _: None

    async def _on_wire(self):
        rng, near = self._rng, self._choose_link()
        end = rng.choice([near, near.peer])

        def delay():
            end.hold(rng.uniform(0, 6 * KEEPALIVE))

        def arrive_late():
            """The initiator moves on, while the target has yet to hear the rest."""
            near.hold(rng.choice([0.01, 0.1, 3 * KEEPALIVE]) * rng.random())
            near.reset()

        action = rng.choice([end.cut, end.silence, end.hold, end.damage, delay, arrive_late])

        def strike():
            if not self._over:
                self.struck[action.__name__] += 1
                action()

        end.after(self._choose_distance(), strike)

    def _choose_link(self):
        return self._rig.link

    def _choose_distance(self):
        """How many more bytes get through."""
        return self._rng.randrange(self._rng.choice([50, 1000, 20000]))

    async def _stop(self):
        self.struck["stop"] += 1
        await self._rig.stop()
        await self._restart()

    async def _kill(self):
        self.struck["kill"] += 1
        self._rig.kill()
        await self._restart()

    async def _lose_power(self):
        self.struck["power loss"] += 1
        self._rig.lose_power()
        await self._restart()

    async def _stay_away(self):
        self.struck["long outage"] += 1
        self.errors_allowed = self.read_errors_allowed = True
        self._rng.choice([self._rig.kill, self._rig.lose_power])()
        await asyncio.sleep(TIMEOUT + 10 * KEEPALIVE)
        await self._restart()

    async def _restart(self):
        await asyncio.sleep(self._rng.choice([0, 0.05, 5]) * self._rng.random())
        self._rig.start()

    async def _fail_disk(self):
        rng = self._rng
        what = rng.choice(["read", "write", "write", "flush", "flush"])
        disk = self._strike_disk(f"failing {what}")
        self.read_errors_allowed |= what == "read"
        disk.failing[what] = rng.choice([StorageError, NoSpaceError])
        await self._let_it_last()
        disk.failing.clear()

    async def _fail_silently(self):
        """The kernel's own write-back fails, and the target may not be the one to hear of it."""
        disk = self._strike_disk("failing write-back")
        disk.fail_writeback()
        if self._rng.random() < 0.3:
            self._rig.kill()
            disk.failures_heard = disk.failures
            await self._restart()

    async def _fill_pool(self):
        disk = self._strike_disk("full pool")
        disk.fill_up(spare=self._rng.choice([0, 0, 3]))
        await self._let_it_last()
        disk.capacity = None

    async def _spoil_blocks(self):
        disk = self._strike_disk("bad blocks")
        self.read_errors_allowed = True
        pages = range(len(disk.content) // PAGE)
        disk.bad.update(self._rng.sample(pages, min(len(pages), self._rng.choice([1, 20]))))
        await self._let_it_last()
        disk.bad.clear()

    def _strike_disk(self, fault):
        self.struck[fault] += 1
        self.errors_allowed = True
        return self._rng.choice(list(self._rig.pool.disks.values()))

    async def _let_it_last(self):
        """Often through a restart, so that the journal is sent again to the faulty disk."""
        rng = self._rng
        if rng.random() < 0.3:
            await rng.choice([self._stop, self._kill, self._lose_power])()
        await asyncio.sleep(rng.choice([0.005, 0.05, 2, 6]) * rng.random())
