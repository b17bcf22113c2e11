"""Telling a target of the right pool from one that was named by mistake."""

from bassline.common.address import Address
from bassline.initiator.remote.connection import Connection


class Homes:
    """The targets that have been shown to serve one pool, and those that say they do."""

    def __init__(self) -> None:
        self._addresses: dict[Address, None] = {}
        self._pool: str | None = None

    def __bool__(self) -> bool:
        return bool(self._addresses)

    def __contains__(self, connection: Connection) -> bool:
        if self._pool is not None and connection.pool == self._pool:
            return True
        return connection.address in self._addresses

    def __str__(self) -> str:
        return ",".join(map(str, self._addresses))

    def add(self, connection: Connection) -> None:
        self._addresses[connection.address] = None
        self._pool = self._pool or connection.pool

    def rule_out(self, connection: Connection) -> bool:
        """Whether the target itself says that its pool is another."""
        return self._pool is not None and connection.pool not in (None, self._pool)
