"""The life of a daemon, with one disk or many: open, serve until told to stop, flush."""

import asyncio
import logging
import ssl
from collections.abc import Awaitable, Callable, Iterable
from contextlib import AsyncExitStack, ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

from bassline.common.address import Address
from bassline.common.daemon import StopSignals, notify
from bassline.common.errors import StorageError
from bassline.common.rotation import Rotating, read_credentials_again
from bassline.initiator.disks.opener import Opener
from bassline.initiator.host.control import serve_control
from bassline.initiator.host.disk import QUIET_SECONDS, ServedDisk
from bassline.initiator.host.disks import Disks, failure_of
from bassline.initiator.host.requests import Requests
from bassline.initiator.host.sockets import Sockets, nbd_uri, publish
from bassline.initiator.host.spec import DiskSpec
from bassline.initiator.host.stacks import Stacks
from bassline.initiator.host.statefolder import StateFolder

log = logging.getLogger(__name__)

OnReady = Callable[[Path | Address], None]


@dataclass(frozen=True, kw_only=True)
class Daemon:
    """What is the same for all of its disks, beside their Settings."""

    endpoint: Path | Address
    tls: Rotating[ssl.SSLContext] | None = None
    control: Path | None = None
    metrics: Address | None = None
    ring: Path | bool = True
    """The rings' folder, or whether to keep them in the default one."""


async def run_export(
    opener: Opener,
    daemon: Daemon,
    spec: DiskSpec,
    *,
    force: bool = False,
    on_ready: OnReady = lambda _: None,
) -> None:
    """Serves one disk, which must open at once."""

    async def fill(disks: Disks) -> None:
        await disks.open_only(spec, force=force, watched=daemon.control is not None)

    await _run(opener, daemon, fill, on_ready, adjustable=False)


async def run_host(opener: Opener, daemon: Daemon, state: Path) -> None:
    """Serves the disks that are remembered in `state`, and those that are added."""
    with ExitStack() as stack:

        async def fill(disks: Disks) -> None:
            await disks.restore(stack.enter_context(closing(StateFolder(state))))

        def announce(endpoint: Path | Address) -> None:
            log.info("serving disks at %s", nbd_uri(endpoint, tls=daemon.tls is not None))

        await _run(opener, daemon, fill, announce, adjustable=True)


async def _run(
    opener: Opener,
    daemon: Daemon,
    fill: Callable[[Disks], Awaitable[None]],
    on_ready: OnReady,
    *,
    adjustable: bool,
) -> None:
    async with AsyncExitStack() as stack:
        # Sockets first: a mistake in one must not cost another initiator its volume.
        sockets = stack.enter_context(closing(Sockets()))
        bound = stack.enter_context(sockets.bound(endpoint := daemon.endpoint))
        if isinstance(endpoint, Address):
            endpoint = Address(*bound.getsockname()[:2])
        control = stack.enter_context(sockets.bound(daemon.control)) if daemon.control else None

        stacks = Stacks(opener, daemon.ring, adjustable=adjustable)
        disks = Disks(stacks, sockets, endpoint, daemon.tls)
        stack.push_async_callback(disks.close)
        if daemon.metrics is not None:
            from bassline.common.metrics import serving_metrics
            from bassline.initiator.host.metrics import collect

            stack.enter_context(serving_metrics(daemon.metrics, lambda: collect(disks)))
        # A signal cancels an export's opening. A host's first disks have clients by then.
        signals = StopSignals(read_credentials_again) if adjustable else None
        await fill(disks)
        signals = signals or StopSignals(read_credentials_again)
        if control is not None:
            requests = Requests(disks)
            stack.callback((await serve_control(control, requests.handlers, requests.feeds)).close)

        await disks.listener.listen(bound)
        for handle in filter(None, (control, bound)):
            publish(handle)
        if disks.only is not None:
            disks.only.announce()
        on_ready(endpoint)
        notify("READY=1")
        await signals.next()
        notify("STOPPING=1")
        disks.stopping = True
        disks.listener.close()
        await _wind_down(disks, signals, opener.settings.timeout)


async def _wind_down(disks: Iterable[ServedDisk], signals: StopSignals, timeout: float) -> None:
    """Flushes all at once. That can fail, take too long or be cut short by another signal."""
    stops = {disk: asyncio.create_task(disk.stop()) for disk in disks}
    stopped = asyncio.gather(*stops.values(), return_exceptions=True)
    impatience = asyncio.create_task(signals.next())
    either: list[asyncio.Future[object]] = [stopped, impatience]  # type: ignore[list-item]
    quiet = min(QUIET_SECONDS, timeout)
    if not (await asyncio.wait(either, timeout=quiet, return_when=asyncio.FIRST_COMPLETED))[0]:
        log.warning(
            "%d bytes are at risk until the flush ends; waiting up to %g s, or for another signal",
            sum(disk.bytes_at_risk() for disk in stops),
            timeout,
        )
        await asyncio.wait(either, timeout=timeout - quiet, return_when=asyncio.FIRST_COMPLETED)
    impatience.cancel()
    failures = {disk: why for disk, stop in stops.items() if (why := failure_of(stop)) is not None}
    if losers := [disk for disk in failures if disk.bytes_at_risk()]:
        causes = (f"cannot flush {disk.spec.source}: {failures[disk]}" for disk in losers)
        at_risk = sum(disk.bytes_at_risk() for disk in losers)
        raise StorageError(f"{at_risk} bytes are at risk: {'; '.join(causes)}")
