"""Copying one whole disk to another."""

from collections.abc import Callable
from contextlib import suppress

from bassline.common.device import Device
from bassline.common.eager import detach, run_all
from bassline.common.errors import BasslineError, ExistsError, UnsupportedError
from bassline.common.limits import MIB
from bassline.common.segments import chunks
from bassline.common.sizes import format_size
from bassline.initiator.formats import Format, require_raw
from bassline.initiator.opener import Opener
from bassline.initiator.source import Source

Progress = Callable[[int, int], None]
"""Takes the bytes that are done, and the total."""

# Between two reports of progress, and so also the longest that Ctrl-C waits for.
_STEP = 16 * MIB
_STEPS_AT_ONCE = 4


async def copy_disk(
    opener: Opener,
    source: Source,
    destination: Source,
    *,
    source_format: Format | None = None,
    destination_format: Format | None = None,
    overwrite: bool = False,
    progress: Progress = lambda done, total: None,
) -> int:
    """Gives the size. If it fails or is cancelled, it removes a destination that it made."""
    require_raw(destination, destination_format)
    async with await opener.open(source, format=source_format, read_only=True) as original:
        try:
            await opener.create(destination, original.size)
            fresh = True
        except ExistsError:
            if not overwrite:
                raise ExistsError(f"{destination} exists; add --overwrite to replace it") from None
            fresh = False
        try:
            async with await opener.open(destination, format=destination_format) as copy:
                await _fit(copy, original.size)
                await copy_contents(original, copy, blank=fresh, progress=progress)
        except BaseException:
            if fresh:
                with suppress(BasslineError):
                    await opener.remove(destination)
            raise
        return original.size


async def _fit(copy: Device, size: int) -> None:
    try:
        if copy.size != size:
            await copy.resize(size)
    except UnsupportedError:  # a block device, which may well be larger
        if copy.size < size:
            raise UnsupportedError(
                f"{copy.name} has only {format_size(copy.size)}, and {format_size(size)} are needed"
            ) from None


async def copy_contents(original: Device, copy: Device, *, blank: bool, progress: Progress) -> None:
    """`blank` says that the copy reads as zeros already. Cancelling takes effect between steps."""
    done = 0
    cancelled = False

    async def step(offset: int, length: int, hole: bool) -> None:
        nonlocal done
        if not hole:
            await copy.copy_from(original, offset, offset, length)
        elif not blank:
            await copy.zero(offset, length)
        progress(done := done + length, original.size)

    at = 0
    try:
        while at < original.size:
            extents = await detach(original.extents(at, original.size - at))
            steps = (
                step(*piece, hole)
                for offset, length, hole in extents
                for piece in chunks(offset, length, length if hole else _STEP)
                if not cancelled
            )
            await detach(run_all(steps, _STEPS_AT_ONCE))
            at = extents[-1].offset + extents[-1].length
    finally:
        cancelled = True
