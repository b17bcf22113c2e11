"""A target, a volume and its export, with nothing to configure."""

import tempfile
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from bassline.common.address import Address
from bassline.common.errors import ExistsError, InvalidError, trying_to
from bassline.common.listeners import MAX_SOCKET_PATH
from bassline.initiator.disks.embedded import embedded_target
from bassline.initiator.disks.opener import Opener
from bassline.initiator.disks.settings import Settings
from bassline.initiator.disks.volumes import create, list_volumes
from bassline.initiator.formats.suffixes import format_of
from bassline.initiator.host.daemon import Daemon, run_export
from bassline.initiator.host.spec import DiskSpec
from bassline.initiator.source import RemoteSource

_DEFAULT_VOLUME = "disk.img"


class Started(NamedTuple):
    volume: str
    file: Path
    endpoint: Path | Address
    control: Path


async def run_up(
    folder: Path,
    volume: str | None,
    size: int,
    settings: Settings,
    ring: Path | bool,
    endpoint: Path | Address | None,
    control: Path | None,
    on_ready: Callable[[Started], None],
    *,
    ignore_dependants: bool = False,
) -> None:
    if folder.is_file():
        raise InvalidError(f"{folder} is a file; give its folder, with --volume {folder.name}")
    with trying_to(f"make the folder {folder}"):
        folder.mkdir(parents=True, exist_ok=True)
    async with AsyncExitStack() as stack:
        sockets = folder.absolute()
        if len(bytes(sockets / "control.sock")) > MAX_SOCKET_PATH:
            sockets = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="bassline-")))
        control = control or sockets / "control.sock"
        target = await stack.enter_async_context(embedded_target(folder))
        opener = await stack.enter_async_context(Opener(settings, secret=target.secret))
        name = volume or await _choose_volume(opener, target.address, folder)
        source = RemoteSource((target.address,), name)
        with suppress(ExistsError):
            await create(opener, source, size)
        await run_export(
            opener,
            Daemon(endpoint=endpoint or sockets / "nbd.sock", control=control, ring=ring),
            DiskSpec(name=name, source=source, ignore_dependants=ignore_dependants),
            on_ready=lambda bound: on_ready(Started(name, folder / name, bound, control)),
        )


async def _choose_volume(opener: Opener, target: Address, folder: Path) -> str:
    names = [volume.name async for volume in list_volumes(opener, RemoteSource((target,), ""))]
    if len(names) > 1 and any(format_of(Path(name)) != "raw" for name in names):
        # Any of them may be another's backing file or lower layer, which a write would spoil.
        raise InvalidError(f"{folder} may hold a chain; choose its top layer with --volume NAME")
    if not names or _DEFAULT_VOLUME in names:
        return _DEFAULT_VOLUME
    if len(names) > 1:
        raise InvalidError(
            f"{folder} holds {len(names)} volumes; choose one, as in --volume {names[0]}"
        )
    return names[0]
