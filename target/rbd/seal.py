"""Whether any program but a target has had an image's managed lock since its last writer.

RBD leaves no other trace of a rollback, or of a write within a minute of the last. A lock keeps the
tag of whoever took it last, and librbd always gives the same one. So a target that lets go *seals*
the lock with a tag of its own, which the next program to take the lock overwrites.

Invariants:

- The seal is intact if the lock has that tag, or is still held by the client on record, or a target
  is *handling* it.
- A target that finds it intact is a handler from before it breaks, takes or releases the lock until
  it is on record or has sealed it. One that dies in between stays a handler until the next writer
  is on record. So a crash can hide another program, but never looks like one.
- Only a new record mends a seal that is broken.

Every method waits for the cluster, so it runs on a thread.
"""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from bassline.target.rbd import records
from bassline.target.rbd.pool import LockState, Pool, lock_of

_TAG = "bassline sealed "
# A lock that is over before the next request leaves its tag, and is in nobody's way.
_INSTANT = 1e-6


def new_tag() -> str:
    """Never the same twice, since it is part of a reader's stamp."""
    return _TAG + secrets.token_hex(8)


class Seal:
    def __init__(self, pool: Pool, image_id: str, cookie: str) -> None:
        self.intact = False
        self._pool, self._image_id, self._cookie = pool, image_id, cookie
        self._lock = lock_of(image_id)
        self._handlers = self._lock._replace(name="bassline_handling")
        self._handling = False

    def examine(self) -> None:
        """Call it before anything that changes the lock's holder or tag.

        It becomes a handler each time, since the last writer's renew() may have come in between.
        """
        if self.intact or self._is_intact():
            self.intact = True
            self._begin()

    def renew(self) -> None:
        """Call it once this client has the managed lock and is on record."""
        self.intact = True
        for handler in self._pool.look_at(self._handlers).lockers:
            self._pool.unlock(self._handlers, handler.cookie, handler.client)
        self._handling = False

    @contextmanager
    def releasing(self) -> Iterator[None]:
        """Goes around the release of the managed lock, which happens even if this fails."""
        with suppress(OSError):
            if self.intact:
                self._begin()
        yield
        with suppress(OSError):
            self.finish()

    def finish(self) -> None:
        """Seals the lock, unless somebody has it, and is no longer a handler."""
        if self._handling:
            self._pool.lock(self._lock, f"{self._cookie} seal", _INSTANT, new_tag())
            self._pool.unlock(self._handlers, self._cookie)
            self._handling = False

    @property
    def is_unfinished(self) -> bool:
        return self._handling

    def _begin(self) -> None:
        self._handling = True
        self._pool.lock(self._handlers, self._cookie, 0, "")

    def _is_intact(self) -> bool:
        """It looks at the lock again, since a handler may have finished in the meantime."""
        return (
            self._shows_no_other(self._pool.look_at(self._lock))
            or bool(self._pool.look_at(self._handlers).lockers)
            or self._shows_no_other(self._pool.look_at(self._lock))
        )

    def _shows_no_other(self, state: LockState) -> bool:
        if not (state.exclusive and state.lockers):
            return state.tag.startswith(_TAG)
        stored = self._pool.metadata(self._image_id, records.KEY)
        return state.lockers[0].client == records.Record.decode(stored, self._image_id).client
