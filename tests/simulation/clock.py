"""An event loop on which waiting takes no time, and nothing depends on the machine."""

import asyncio
import selectors

# Turns of the loop at one instant that can only be a busy loop.
_MAX_TURNS = 200_000


class _Clock(selectors.SelectSelector):
    now = 1000.0
    _turns = 0

    def select(self, timeout=None):
        assert timeout is not None, "everything waits, and no timer is left to end it"
        self._turns = 0 if timeout else self._turns + 1
        assert self._turns < _MAX_TURNS, "the loop spins while no time passes"
        self.now += timeout
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    """Its connections go to `network`."""

    def __init__(self):
        self._clock = _Clock()
        super().__init__(self._clock)
        self.network = None

    def time(self):
        return self._clock.now

    async def create_connection(self, protocol_factory, host, port, *, ssl):
        return await self.network.connect(protocol_factory, host)


def run(job, *, patience=3600):
    """Fails if the job is not done in `patience` virtual seconds, or a callback has raised."""
    loop, unhandled = VirtualLoop(), []
    loop.set_exception_handler(lambda _, context: unhandled.append(context))
    try:
        return loop.run_until_complete(asyncio.wait_for(job, patience))
    except TimeoutError:
        raise AssertionError("a request hangs") from None
    finally:
        first = unhandled[:1]
        for task in asyncio.all_tasks(loop):
            task.cancel()
        loop.call_soon(loop.stop)
        loop.run_forever()
        loop.close()
        if first:
            raise AssertionError(first[0]["message"]) from first[0].get("exception")
