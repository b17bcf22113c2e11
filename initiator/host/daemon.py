"""The life of an export: open, serve until told to stop, flush."""

import asyncio
import logging
import os
import ssl
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, runtime_checkable
from urllib.parse import quote

from bassline.common.address import Address
from bassline.common.daemon import StopSignals, notify
from bassline.common.device import Device
from bassline.common.eager import detach
from bassline.common.errors import StorageError
from bassline.common.listeners import bound_tcp, bound_unix
from bassline.common.sizes import format_size
from bassline.initiator.cache.policies import WriteThrough
from bassline.initiator.disks.opener import Opener
from bassline.initiator.formats.suffixes import Format
from bassline.initiator.host.commands import Commands
from bassline.initiator.host.control import serve_control
from bassline.initiator.host.nbd.server import NbdServer
from bassline.initiator.host.state import StateFeed
from bassline.initiator.host.status import Monitor
from bassline.initiator.source import Source

log = logging.getLogger(__name__)

NBD_PORT = 10809
# How long a closing flush may take before the operator is told what it is waiting for.
_QUIET_SECONDS = 2.0


@dataclass(frozen=True, kw_only=True)
class Export:
    source: Source
    endpoint: Path | Address
    format: Format | None = None
    read_only: bool = False
    force: bool = False
    tls: ssl.SSLContext | None = None
    control: Path | None = None
    metrics: Address | None = None


@runtime_checkable
class _Copying(Protocol):
    """An overlay, whose code no other export should have to load."""

    async def stop_copying(self) -> None: ...


def nbd_uri(endpoint: Path | Address, *, tls: bool = False) -> str:
    scheme = "nbds" if tls else "nbd"
    if isinstance(endpoint, Path):
        return f"{scheme}+unix:///?socket={quote(os.fsencode(endpoint.absolute()))}"
    return f"{scheme}://{endpoint}"


async def run_export(
    opener: Opener, export: Export, on_ready: Callable[[Path | Address], None] = lambda _: None
) -> None:
    async with AsyncExitStack() as stack:
        # Sockets first: a mistake in one must not cost another initiator its volume.
        if isinstance(endpoint := export.endpoint, Path):
            listener = stack.enter_context(bound_unix(endpoint))
        else:
            listener = stack.enter_context(bound_tcp(endpoint))
            endpoint = Address(*listener.getsockname()[:2])
        control = stack.enter_context(bound_unix(export.control)) if export.control else None

        feed = StateFeed(opener, export.source, export.format)
        if control is not None:
            await feed.look_before()
        device = await opener.open(
            export.source, format=export.format, read_only=export.read_only, force=export.force
        )
        stack.push_async_callback(_let_go, device)
        server = NbdServer(device, export.source.name, export.tls)
        monitor = Monitor(server, opener.settings)
        stack.callback(monitor.stop)
        uri = nbd_uri(endpoint, tls=export.tls is not None)
        commands = Commands(monitor, feed, opener.settings.timeout)
        if control is not None:
            feed.begin(device, uri)
            answering = await serve_control(control, commands.handlers, commands.feeds)
            stack.callback(answering.close)
        if export.metrics is not None:
            from bassline.common.metrics import serving_metrics
            from bassline.initiator.host.metrics import collect

            stack.enter_context(serving_metrics(export.metrics, lambda: collect(monitor)))

        signals = StopSignals()
        await server.listen(listener)
        log.info("exporting %s (%s) at %s", device.name, format_size(device.size), uri)
        on_ready(endpoint)
        notify("READY=1")
        await signals.next()
        notify("STOPPING=1")
        if await _wind_down(server, commands, signals, opener.settings.timeout):
            await feed.confirm_flush()


async def _wind_down(
    server: NbdServer, commands: Commands, signals: StopSignals, timeout: float
) -> bool:
    """Whether it has flushed: that can fail, take too long or be cut short by another signal."""
    device = server.device

    async def stop_and_flush() -> None:
        await commands.stop()
        await server.stop()
        disk = device.lower if isinstance(device, WriteThrough) else device
        if isinstance(disk, _Copying):  # a later copy would pass for another writer's change
            await disk.stop_copying()
        await device.flush()

    flushed, impatience = detach(stop_and_flush()), asyncio.create_task(signals.next())
    either = [flushed, impatience]
    quiet = min(_QUIET_SECONDS, timeout)
    if not (await asyncio.wait(either, timeout=quiet, return_when=asyncio.FIRST_COMPLETED))[0]:
        log.warning(
            "%d bytes are at risk until the flush ends; waiting up to %g s, or for another signal",
            _bytes_at_risk(device),
            timeout,
        )
        await asyncio.wait(either, timeout=timeout - quiet, return_when=asyncio.FIRST_COMPLETED)
    impatience.cancel()
    why = "gave up waiting" if flushed.cancel() else flushed.exception()
    if why is not None and (at_risk := _bytes_at_risk(device)):
        raise StorageError(f"{at_risk} bytes are at risk: cannot flush {device.name}: {why}")
    return why is None


def _bytes_at_risk(device: Device) -> int:
    figures = device.figures()
    return sum(int(figures.get(key, 0)) for key in ("dirty_bytes", "unflushed_bytes"))


async def _let_go(device: Device) -> None:
    """It does not wait long for a stuck disk, since the end of the process lets go as well."""
    await asyncio.wait([detach(device.abandon())], timeout=_QUIET_SECONDS)
