import threading

from bassline.common.disk.lookups import look_up
from bassline.common.eager import detach


async def test_a_stuck_call_holds_up_neither_those_before_it_nor_those_after():
    mended = threading.Event()
    calls = [(int, 1), (mended.wait,), (int, 2)]
    before, stuck, after = (detach(look_up("try", *call)) for call in calls)
    try:
        assert (await before, await after, stuck.done()) == (1, 2, False)
    finally:
        mended.set()
    assert await stuck
