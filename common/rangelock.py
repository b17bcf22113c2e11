"""A readers-writer lock on byte ranges."""

import asyncio


class RangeLock:
    """Claims that conflict are granted in the order they were made; others do not wait.

    Each claim is compared with all before it, so this is for batches, not for single requests.
    """

    def __init__(self) -> None:
        self.claims: list[Claim] = []

    def exclusive(self, start: int, end: int) -> "Claim":
        return Claim(self.claims, start, end, exclusive=True)

    def shared(self, start: int, end: int) -> "Claim":
        return Claim(self.claims, start, end, exclusive=False)

    def touches(self, start: int, end: int) -> bool:
        return any(claim.start < end and start < claim.end for claim in self.claims)


class Claim:
    """One holder's range, for `async with`."""

    __slots__ = ("_blocked", "_blockers", "_claims", "_granted", "end", "exclusive", "start")

    def __init__(self, claims: list["Claim"], start: int, end: int, *, exclusive: bool) -> None:
        self.start, self.end, self.exclusive = start, end, exclusive
        self._claims = claims
        self._blockers = 0
        self._blocked: list[Claim] = []

    async def __aenter__(self) -> None:
        for other in self._claims:
            if (self.exclusive or other.exclusive) and (
                other.start < self.end and self.start < other.end
            ):
                other._blocked.append(self)
                self._blockers += 1
        self._claims.append(self)
        if self._blockers:
            self._granted: asyncio.Future[None] = asyncio.get_running_loop().create_future()
            await self._granted

    async def __aexit__(self, *_: object) -> None:
        self._claims.remove(self)
        for other in self._blocked:
            other._blockers -= 1
            if not other._blockers:
                other._granted.set_result(None)
