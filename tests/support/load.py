"""An NBD client that works without a break while a test makes trouble, and checks what it reads."""

import random
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from tests.support.lab import eventually
from tests.support.libnbd import Client


@contextmanager
def under_load(uri, model, seed=1):
    """Keeps `model` current, and flushes at the end. Gives a function that waits for progress."""
    rng, done, running = random.Random(seed), 0, True

    def load():
        nonlocal done
        with Client(uri) as client:
            while running:
                length = rng.choice([1, 700, 70_000])
                span = slice(at := rng.randrange(len(model) - length), at + length)
                assert client.read(at, length) == model[span]
                model[span] = data = rng.randbytes(length) if done % 5 else bytes(length)
                client.write(at, data) if done % 5 else client.zero(at, length)
                done += 1
            client.flush()

    def let_it_work():
        goal = done + 50
        eventually(lambda: done >= goal or worker.done())

    with ThreadPoolExecutor() as threads:
        worker = threads.submit(load)
        try:
            let_it_work()
            yield let_it_work
            let_it_work()
        finally:
            running = False
        worker.result()
