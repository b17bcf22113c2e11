import asyncio

import pytest

from bassline.common import polling
from tests.support.memory import settle


class Machine:
    """A clock that stands still, and a count of the turns spent polling."""

    now = polls = 0


@pytest.fixture
def machine(monkeypatch):
    machine = Machine()
    monkeypatch.setattr(polling, "perf_counter_ns", lambda: machine.now)
    monkeypatch.setattr(polling.Poller, "enabled", True)
    monkeypatch.setattr("os.sched_yield", lambda: setattr(machine, "polls", machine.polls + 1))
    return machine


def converse(machine, pause_ns):
    """Ten messages, each of which the peer follows after a pause, and then one more."""
    poller = polling.Poller()
    for _ in range(11):
        poller.heard_ns = machine.now = machine.now + pause_ns
        machine.now += 1
        poller.expect()
    return poller


async def test_a_peer_that_takes_its_time_is_never_polled_for(machine):
    converse(machine, 1_000_000)
    await settle()
    assert machine.polls == 0


async def test_a_program_that_uses_the_api_never_polls(machine, monkeypatch):
    monkeypatch.setattr(polling.Poller, "enabled", False)
    converse(machine, 1000)
    await settle()
    assert machine.polls == 0


@pytest.mark.parametrize("end", ["silence", "an answer"])
async def test_polling_starts_with_a_prompt_peer_and_ends_by_itself(machine, end):
    poller = converse(machine, 1000)
    await settle()
    if end == "silence":
        machine.now += 1_000_000
    else:
        poller.heard_ns = machine.now + 1
    await asyncio.sleep(0)
    polls = machine.polls
    await settle()
    assert 0 < polls == machine.polls
