"""Making, examining, resizing and removing volumes, wherever they are."""

import os
import stat
from collections.abc import AsyncIterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from bassline.common.device import Device
from bassline.common.disk.threads import blocking
from bassline.common.errors import BasslineError, ExistsError, InvalidError, NotFoundError
from bassline.common.sizes import format_size
from bassline.common.wire.frames import Op
from bassline.common.wire.messages import Message
from bassline.initiator.disks.opener import Opener
from bassline.initiator.formats.suffixes import Format, format_of, require_supported
from bassline.initiator.source import RemoteSource, Source, with_suffix


class Volume(NamedTuple):
    name: str
    source: str
    size: int
    allocated: int
    writer: str | None
    readers: list[str]


async def create(opener: Opener, source: Source, size: int, format: Format | None = None) -> int:
    """A disk of zeros. Gives its size, which for qcow2 is whole sectors."""
    if format_of(source, format) == "bcow":
        with suppress(NotFoundError):
            await describe(opener, source)
            raise ExistsError(f"{source} already exists")
    require_supported(source, format)
    if format_of(source, format) == "raw":
        await opener.create(source, size)
        return size
    from bassline.initiator.formats.qcow2.create import Layout, create_image
    from bassline.initiator.formats.qcow2.header import SECTOR

    await create_image(opener, source, size, Layout())
    return size + -size % SECTOR


async def remove(opener: Opener, source: Source) -> None:
    """An image's index goes with it."""
    await opener.remove(source)
    if format_of(source) == "qcow2":
        from bassline.initiator.formats.qcow2.index import SUFFIX
        from bassline.initiator.formats.qcow2.opening import open_index

        if (index := await open_index(opener, source)) is not None:
            await index.file.abandon()
            with suppress(BasslineError):
                await opener.remove(with_suffix(source, SUFFIX))


async def list_volumes(opener: Opener, where: RemoteSource) -> AsyncIterator[Volume]:
    """The volumes of a target, or of the folder in its pool that `where` names, by name."""
    after, more = "", True
    while more:
        reply = await opener.session(*where.targets).ask(Op.LIST, after=after)
        page = [_read_volume(where, Message(entry)) for entry in reply.need("volumes", list)]
        for volume in page:
            after = volume.name
            if not where.name or f"{volume.name}/".startswith(f"{where.name}/"):
                yield volume
        more = bool(page) and reply.need("more", bool)


async def describe(opener: Opener, source: Source) -> Volume:
    if isinstance(source, Path):
        return await blocking(f"examine {source}", _describe_file, source)
    reply = await opener.session(*source.targets).ask(Op.INFO, name=source.name)
    return _read_volume(source, reply)


async def resize(device: Device, size: int, *, shrink: bool) -> None:
    if size < device.size and not shrink:
        raise InvalidError(
            f"{device.name} has {format_size(device.size)}, and {format_size(size)} would cut "
            "its end off for good; stop whatever uses it and add --shrink"
        )
    await device.resize(size)


def _read_volume(target: RemoteSource, fields: Message) -> Volume:
    name = fields.need("name", str)
    return Volume(
        name,
        str(target._replace(name=name)),
        fields.need("size", int),
        fields.need("allocated", int),
        fields.get("writer", str),
        [str(reader) for reader in fields.need("readers", list)],
    )


def _describe_file(path: Path) -> Volume:
    status = path.stat()
    size, allocated = status.st_size, status.st_blocks * 512
    if stat.S_ISBLK(status.st_mode):
        with path.open("rb", buffering=0) as device:
            size = allocated = device.seek(0, os.SEEK_END)
    elif not stat.S_ISREG(status.st_mode):
        raise InvalidError(f"{path} is neither a file nor a block device")
    return Volume(path.name, str(path), size, allocated, None, [])
