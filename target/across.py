"""One read over many volumes: on the loop what the kernel has at hand, and the rest on threads."""

from collections.abc import Callable
from contextlib import ExitStack

from bassline.common.buffers import scratch
from bassline.common.eager import run_all
from bassline.common.errors import InvalidError
from bassline.common.segments import Buffer, Segments, scatter
from bassline.common.wire.messages import VOLUME_SEGMENT
from bassline.target.leases import Lease

# Each can take a thread. This is a deep enough queue for a disk, and leaves threads for others.
_VOLUMES_AT_ONCE = 16


async def read_across(lease_of: Callable[[int], Lease], table: Buffer, total: int) -> Buffer:
    """The bytes of a table's segments, end to end."""
    data, at = memoryview(scratch(total)), 0
    slow: dict[Lease, list[tuple[int, memoryview]]] = {}
    for handle, offset, length in VOLUME_SEGMENT.iter_unpack(table):
        lease, into = lease_of(handle), data[at : at + length]
        at += length
        if not length or at > total:
            raise InvalidError("a segment is empty, or past the length of the read")
        if lease.ending is not None or not lease.device.read_now(offset, into):
            slow.setdefault(lease, []).append((offset, into))
    if at != total:
        raise InvalidError("the segments do not add up to the length of the read")
    if slow:
        with ExitStack() as running:
            for lease in slow:
                running.enter_context(lease)
            await run_all((_read(*volume) for volume in slow.items()), _VOLUMES_AT_ONCE)
    return data


async def _read(lease: Lease, parts: list[tuple[int, memoryview]]) -> None:
    segments = Segments.of((offset, len(into)) for offset, into in parts)
    scatter(await lease.device.read_segments(segments), (into for _, into in parts))
