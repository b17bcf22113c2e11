"""A readers-writer lock on byte ranges."""

import asyncio
from bisect import bisect_right
from collections.abc import Iterable

Parts = Iterable[tuple[int, int]]


class RangeLock:
    """Claims that conflict are granted in the order they were made; others do not wait.

    Each claim is compared with all before it, so this is for batches, not for single requests.
    """

    def __init__(self) -> None:
        self.claims: list[Claim] = []

    def exclusive(self, start: int, end: int) -> "Claim":
        return Claim(self.claims, start, end, exclusive=True)

    def shared(self, start: int, end: int, parts: Parts | None = None) -> "Claim":
        """With `parts`, as (offset, length), it passes a scattered claim that misses them all."""
        return Claim(self.claims, start, end, exclusive=False, parts=parts)

    def scattered(self, parts: Parts, block: int = 1) -> "Claim":
        """An exclusive claim on the blocks of ascending parts, and on nothing between them."""
        starts = [offset - offset % block for offset, _ in parts]
        ends = [(end := offset + length) + -end % block for offset, length in parts]
        claim = Claim(self.claims, starts[0], ends[-1], exclusive=True)
        if len(starts) > 1:
            claim.edges = starts, ends
        return claim

    def touches(self, start: int, end: int) -> bool:
        return any(claim.touches(start, end) for claim in self.claims)


class Claim:
    """One holder's range, for `async with`."""

    __slots__ = (
        "_blocked",
        "_blockers",
        "_claims",
        "_granted",
        "edges",
        "end",
        "exclusive",
        "parts",
        "start",
    )

    def __init__(
        self,
        claims: list["Claim"],
        start: int,
        end: int,
        *,
        exclusive: bool,
        parts: Parts | None = None,
    ) -> None:
        self.start, self.end, self.exclusive, self.parts = start, end, exclusive, parts
        self.edges: tuple[list[int], list[int]] | None = None
        """If it is scattered: where its blocks start, and where they end."""
        self._claims = claims
        self._blockers = 0
        self._blocked: list[Claim] = []

    def touches(self, start: int, end: int) -> bool:
        if not (self.start < end and start < self.end):
            return False
        return self.edges is None or self.edges[0][bisect_right(self.edges[1], start)] < end

    def _meets(self, other: "Claim") -> bool:
        """Given that their spans overlap."""
        if self.edges is None:
            return other.edges is None or other._meets(self)
        if other.edges is not None:
            return any(map(self.touches, *other.edges))
        if other.parts is None:
            return self.touches(other.start, other.end)
        return any(self.touches(offset, offset + length) for offset, length in other.parts)

    async def __aenter__(self) -> None:
        for other in self._claims:
            if (self.exclusive or other.exclusive) and (
                other.start < self.end and self.start < other.end and self._meets(other)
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
