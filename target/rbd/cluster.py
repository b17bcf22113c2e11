"""A target's place in the cluster: a client, and a new one whenever that is lost."""

import asyncio
import logging
from contextlib import suppress

from bassline.common.disk.threads import blocking
from bassline.common.eager import Waiters, detach, launch
from bassline.common.errors import BasslineError, DeniedError, LinkError
from bassline.target.rbd.client import Client
from bassline.target.rbd.config import CONNECT_SECONDS, Config, unreachable
from bassline.target.rbd.pool import Pool

log = logging.getLogger(__name__)

_RETRY_SECONDS = 1.0
# How long a request waits for a new client, before its initiator is sent to try another target.
_WAIT_SECONDS = 2.0
_LEAVE_SECONDS = 1.0


class Cluster:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._client: Client | None = None
        self._news = Waiters()
        self._stopping = False
        self._backoff = _RETRY_SECONDS
        self.identity = ""

    async def join(self) -> None:
        """Raises, within seconds, why the pool cannot be served."""
        await asyncio.wait([first := detach(self._connect())], timeout=CONNECT_SECONDS)
        if first.cancel() or isinstance(first.exception(), LinkError):
            self._stopping = True
            raise unreachable(self._config)
        launch(self._keep_connected(first.result()))
        launch(_check_rights(first.result()))

    async def client(self) -> Client:
        assert self._client is not None
        if self._client.lost.done() and not self._stopping:
            timer = self._client.loop.call_later(_WAIT_SECONDS, self._news.wake)
            await self._news.wait()
            timer.cancel()
        self._client.require_alive()
        return self._client

    def hurry(self) -> None:
        self._stopping = True
        if self._client is not None:
            self._client.hurry()

    async def leave(self) -> None:
        self.hurry()
        if (client := self._client) is not None:
            with suppress(BasslineError):
                if not client.holdings:
                    await client.strike_off(client.name)
            client.lose("the target is shutting down")
            await asyncio.wait([client.gone], timeout=_LEAVE_SECONDS)

    async def _connect(self) -> Client:
        config = self._config
        try:
            client = Client(await blocking(f"open the Ceph pool {config.pool}", Pool, config))
            await self._start(client)
        except DeniedError as error:
            if error.__cause__ is None:
                raise
            raise DeniedError(
                f"client.{config.user or 'admin'} has no right to write to {config.place}; give it "
                f"the caps mon 'profile rbd' and osd 'profile rbd pool={config.pool}'"
            ) from error
        if self._stopping or self.identity not in ("", client.pool.identity):
            client.lose("it is not needed")
            raise LinkError(f"{config.place} is no longer the same pool; restart this target")
        self._client, self.identity = client, client.pool.identity
        return client

    async def _start(self, client: Client) -> None:
        """A client that gets no answer keeps its threads and memory until one comes.

        So the next is made when that happens, or else after ever longer waits.
        """
        try:
            await client.start()
        except LinkError:
            self._backoff *= 2
            timer = client.loop.call_later(self._backoff, (woken := Waiters()).wake)
            client.gone.add_done_callback(lambda _: woken.wake())
            await woken.wait()
            timer.cancel()
            raise
        self._backoff = _RETRY_SECONDS

    async def _keep_connected(self, client: Client) -> None:
        while why := await client.lost:
            if self._stopping:
                return
            log.error("%s; its volumes are closed until it has connected again", why)
            old, told = client, ""
            while client is old:
                try:
                    client = await self._connect()
                except BasslineError as error:
                    if self._stopping:
                        return
                    if told != (told := str(error)):
                        log.error("%s", error)
                    await asyncio.sleep(_RETRY_SECONDS)
            with suppress(BasslineError):
                await client.strike_off(old.name)
            log.info("connected to Ceph again, as %s", client.name)
            self._news.wake()


async def _check_rights(client: Client) -> None:
    """Warns now of what would otherwise show at the first failover."""
    with suppress(LinkError):
        try:
            await client.call("ask for its rights", client.pool.check_blocklisting)
        except DeniedError as error:
            log.warning("%s", error)
