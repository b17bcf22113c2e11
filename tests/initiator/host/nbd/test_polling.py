import asyncio

import pytest

from bassline.initiator.host.nbd import polling
from tests.support.memory import settle


class Machine:
    """A clock that stands still, and a count of the turns spent polling."""

    now = polls = 0


@pytest.fixture
def machine(monkeypatch):
    machine = Machine()
    monkeypatch.setattr(polling, "perf_counter_ns", lambda: machine.now)
    monkeypatch.setattr("os.sched_yield", lambda: setattr(machine, "polls", machine.polls + 1))
    return machine


async def test_a_client_that_takes_its_time_is_never_polled_for(machine):
    poller = polling.Poller()
    for machine.now in range(0, 5_000_000, 1_000_000):
        poller.answered(machine.now)
        await settle()
    assert machine.polls == 0


async def test_polling_starts_with_a_prompt_request_and_ends_by_itself(machine):
    poller = polling.Poller()
    for _ in range(10):
        poller.answered(machine.now)
    await settle()
    machine.now += 1_000_000
    await asyncio.sleep(0)
    polls = machine.polls
    await settle()
    assert 0 < polls == machine.polls


async def test_a_client_with_a_queue_is_never_polled_for(machine):
    poller = polling.Poller()
    for _ in range(10):
        poller.answered(machine.now)
        poller.answered(machine.now)
        poller.interrupt()
        await settle()
    assert machine.polls == 0
