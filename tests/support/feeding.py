"""Giving bytes to a parser as a socket would."""

import itertools

from bassline.common.inbox import Inbox


def feed(inbox, data, step=None):
    """Puts `data` in, at most `step` bytes at a time, and yields after each piece."""
    steps = itertools.cycle(step if isinstance(step, list) else [step or len(data)])
    view = memoryview(data)
    while view:
        space = inbox.space()
        count = min(len(space), len(view), next(steps))
        assert count, "the inbox has no space"
        space[:count], view = view[:count], view[count:]
        inbox.received(count)
        yield


def parse_all(parse, data, step=None):
    """All that `parse(inbox)` gives, and how many bytes it leaves."""
    inbox, results = Inbox(), []
    for _ in feed(inbox, data, step):
        while (result := parse(inbox)) is not None:
            results.append(result)
    return results, len(inbox)
