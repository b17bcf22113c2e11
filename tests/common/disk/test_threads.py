import asyncio
import threading

from bassline.common.disk import threads


async def test_stuck_calls_hold_up_no_other_however_many_they_are(monkeypatch):
    monkeypatch.setattr(threads, "_PROMPT_THREADS", len(threads._threads) + 2)
    mended = threading.Event()
    stuck = [threads.submit("wait", mended.wait) for _ in range(threads._PROMPT_THREADS + 5)]
    try:
        for _ in range(3):
            assert await asyncio.wait_for(threads.submit("add", sum, (1, 2)), 30) == 3
        assert len(threads._threads) <= len(stuck) + 1
    finally:
        mended.set()
        await asyncio.gather(*stuck)
