"""Reading the start of every image in a pool.

Opening an image takes tens of requests. But its first bytes are those of its first object, which
takes one. Only an image that may keep them elsewhere is opened.
"""

import errno
from collections.abc import Awaitable, Callable, Sequence
from functools import partial

from bassline.common.eager import run_all
from bassline.common.errors import BasslineError, LinkError, NotFoundError
from bassline.common.references import (
    FIRST_READ,
    Reference,
    Survey,
    bytes_needed,
    dependants_among,
    has_image_suffix,
    locate_by_name,
    references_in,
)
from bassline.common.segments import Buffer
from bassline.target.rbd.client import Client
from bassline.target.rbd.library import ceph, checked, ffi, to_c
from bassline.target.rbd.names import volume_of
from bassline.target.rbd.pool import NO_SNAPSHOT, Pool, header_of

# Images for one hop to a thread, and hops at once.
_BATCH, _BATCHES_AT_ONCE = 32, 8
# Features that move an image's first bytes: striping, a data pool, and migration.
_MOVED = 1 << 1 | 1 << 7 | 1 << 9
_READ = 2 * FIRST_READ


class Surveyor:
    def __init__(self, peek: Callable[[str, int], Awaitable[Buffer]]) -> None:
        self._peek = peek
        self._plain: set[str] = set()
        """Ids of images with no parent and none of those features, which they cannot gain."""

    async def survey(self, client: Client, layers: Sequence[str]) -> Survey:
        ids = await client.call("list the pool", client.pool.ids)
        self._plain &= set(ids.values())
        volumes = [(name, id_) for image, id_ in ids.items() if (name := volume_of(image))]
        references: list[Reference] = []
        unread: list[str] = []

        async def examine(batch: list[tuple[str, str]]) -> None:
            found, others = await client.call("examine the pool", self._read, client.pool, batch)
            references.extend(found)
            for name, image_id in others:
                try:
                    references.extend(await self._open_and_read(client, name, image_id))
                except NotFoundError:
                    continue
                except LinkError:
                    raise
                except BasslineError:
                    unread.extend([name] * has_image_suffix(name))

        batches = (volumes[at : at + _BATCH] for at in range(0, len(volumes), _BATCH))
        await run_all(map(examine, batches), _BATCHES_AT_ONCE)
        locate = partial(locate_by_name, {name for name, _ in volumes})
        return Survey(dependants_among(references, layers, locate), unread)

    async def _open_and_read(self, client: Client, name: str, image_id: str) -> list[Reference]:
        if not (needed := bytes_needed(start := bytes(await self._peek(name, _READ)))):
            return []
        if needed > len(start):
            start = bytes(await self._peek(name, needed))
        size = await client.call(f"examine {name}", client.pool.size, image_id)
        return references_in(start, name, size)

    def _read(
        self, pool: Pool, volumes: list[tuple[str, str]]
    ) -> tuple[list[Reference], list[tuple[str, str]]]:
        """On a thread. Gives what it found, and the volumes that must be opened."""
        found: list[Reference] = []
        others = []
        for name, image_id in volumes:
            try:
                start = _first_object(pool, image_id)
                if start and not bytes_needed(start):
                    continue
                if bytes_needed(start) > _READ or not self._is_plain(pool, image_id):
                    others.append((name, image_id))
                elif references := references_in(start.ljust(_READ, b"\0"), name, 0):
                    size = 0 if has_image_suffix(name) else pool.size(image_id)
                    found += (each._replace(length=size) for each in references)
            except FileNotFoundError:  # it is being removed
                continue
            except OSError:
                others.append((name, image_id))
        return found, others

    def _is_plain(self, pool: Pool, image_id: str) -> bool:
        if image_id not in self._plain:
            # The features come first in one answer, and the parent's pool in the other.
            features = _ask_header(pool, image_id, b"get_features", b"\1")
            if not features & _MOVED and _ask_header(pool, image_id, b"get_parent") == -1:
                self._plain.add(image_id)
        return image_id in self._plain


def _first_object(pool: Pool, image_id: str) -> bytes:
    into = ffi.new("char[]", _READ)
    length = ceph().rados_read(pool.io, to_c(f"rbd_data.{image_id}.{0:016x}"), into, _READ, 0)
    return b"" if length == -errno.ENOENT else bytes(ffi.buffer(into, checked(length)))


def _ask_header(pool: Pool, image_id: str, method: bytes, more: bytes = b"") -> int:
    """Calls a method of the OSDs' `rbd` class, and gives the number that its answer begins with."""
    request, into = NO_SNAPSHOT.to_bytes(8, "little") + more, ffi.new("char[1024]")
    call = to_c(header_of(image_id)), b"rbd", method
    checked(ceph().rados_exec(pool.io, *call, request, len(request), into, len(into)))
    return int.from_bytes(ffi.buffer(into, 8), "little", signed=True)
