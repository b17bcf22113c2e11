import asyncio

import pytest

from bassline.common.eager import Rounds, Waiters, detach, together
from tests.support.memory import settle


class Job:
    """Each run waits to be ended."""

    def __init__(self):
        self.runs, self.ends = 0, Waiters()

    async def __call__(self):
        self.runs += 1
        await self.ends.wait()


async def join_from_the_loop(rounds):
    """Outside any Task, as a request does."""
    started = asyncio.get_running_loop().create_future()
    asyncio.get_running_loop().call_soon(lambda: started.set_result(detach(rounds.join())))
    return await started


@pytest.mark.parametrize("failure", [None, OSError("no")])
async def test_those_who_come_during_a_run_share_the_next_whatever_became_of_it(failure):
    rounds = Rounds(job := Job())
    first, *others = [await join_from_the_loop(rounds) for _ in range(3)]
    job.ends.wake(failure)
    await settle()
    assert (first.exception(), job.runs, any(o.done() for o in others)) == (failure, 2, False)
    job.ends.wake()
    await asyncio.gather(*others)
    assert (job.runs, rounds.running) == (2, False)


async def test_a_run_outlives_the_cancelled_task_that_began_it():
    rounds = Rounds(job := Job())
    task = asyncio.create_task(rounds.join())
    await settle()
    task.cancel()
    await settle()
    assert rounds.running
    job.ends.wake()
    await settle()
    assert not rounds.running


async def test_together_runs_every_job_and_raises_only_when_all_have_ended():
    async def fail():
        raise OSError("at once")

    outcome = detach(together([fail(), (job := Job())()]))
    await settle()
    assert (job.runs, outcome.done()) == (1, False)
    job.ends.wake()
    with pytest.raises(OSError, match="at once"):
        await outcome
