"""The wishes of all targets, as the holders of one shared lock that expires."""

from bassline.common.limits import MAX_HANDOVER_WAIT_SECONDS
from bassline.target.rbd.cluster import Cluster
from bassline.target.rbd.pool import Lock
from bassline.target.store import Wish, WishBoard

_LOCK = Lock("bassline_targets", "handover")
_SECONDS = MAX_HANDOVER_WAIT_SECONDS + 1


class RbdBoard(WishBoard):
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster

    async def post(self, wish: Wish) -> None:
        client = await self._cluster.client()
        await client.call("ask for a volume", client.pool.lock, _LOCK, _cookie(wish), _SECONDS, "")

    async def withdraw(self, wish: Wish) -> None:
        client = await self._cluster.client()
        await client.call("stop asking for a volume", client.pool.unlock, _LOCK, _cookie(wish))

    async def read(self) -> list[Wish]:
        client = await self._cluster.client()
        state = await client.call("see which volumes are wanted", client.pool.look_at, _LOCK)
        cookies = (locker.cookie.partition(" ") for locker in state.lockers)
        return [Wish(image_id, bytes.fromhex(token)) for image_id, _, token in cookies]


def _cookie(wish: Wish) -> str:
    return f"{wish.volume} {wish.token.hex()}"
