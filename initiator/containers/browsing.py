"""Finding, walking and reading an image's files without a mount."""

import asyncio
import os
from collections.abc import AsyncIterator
from stat import S_ISDIR, S_ISLNK

from bassline.common.errors import InvalidError, NotFoundError
from bassline.common.limits import MIB
from bassline.common.segments import chunks
from bassline.initiator.containers.image.ahead import ReadAhead
from bassline.initiator.containers.image.layout import HOLE
from bassline.initiator.containers.image.reader import Entry, FsImage

_MAX_SYMLINKS = 40
_STEP = 4 * MIB


async def resolve(image: FsImage, path: str, *, follow: bool) -> Entry:
    """As under chroot. `follow` is about a symlink at the very end."""
    trail, followed = [image.root], 0
    pending = os.fsencode(path).split(b"/")[::-1]
    while pending:
        if not S_ISDIR(trail[-1].mode):
            raise NotFoundError(f"{path} in {image.name} leads through what is not a folder")
        if (name := pending.pop()) == b"..":
            trail = trail[:-1] or trail
        elif name not in (b"", b"."):
            if (entry := await image.lookup(trail[-1].ino, name)) is None:
                raise NotFoundError(f"there is no {path} in {image.name}")
            if not S_ISLNK(entry.mode) or not (pending or follow):
                trail.append(entry)
                continue
            if (followed := followed + 1) > _MAX_SYMLINKS:
                raise InvalidError(f"{path} in {image.name} is a loop of symlinks")
            if (target := await image.readlink(entry)).startswith(b"/"):
                del trail[1:]
            pending += reversed(target.split(b"/"))
    return trail[-1]


async def walk(
    image: FsImage, top: Entry, *, recursive: bool = True
) -> AsyncIterator[tuple[bytes, Entry]]:
    """Paths from `top`, in the order of the image's data: a folder's names, then its folders'."""
    waiting = [(b"", top)]
    while waiting:
        prefix, folder = waiting.pop()
        start, below = 0, []
        while batch := await image.children(folder, start):
            start += len(batch)
            for entry in batch:
                yield prefix + entry.name, entry
                if recursive and S_ISDIR(entry.mode):
                    below.append((prefix + entry.name + b"/", entry))
            await asyncio.sleep(0)  # nothing above need have waited, and a signal may be
        waiting += reversed(below)


async def contents(
    image: FsImage, file: Entry, ahead: ReadAhead | None = None
) -> AsyncIterator[bytes | int]:
    """A number stands for a hole of that length."""
    read = (ahead or image).read
    at = start = 0
    async for address, length in image.runs(file, 0, file.size):
        if address == HOLE:
            for step in chunks(start, at - start, _STEP):
                yield await read(file, *step)
            yield length
            start = at + length
        at += length
    for step in chunks(start, at - start, _STEP):
        yield await read(file, *step)
