"""A Ceph pool as a Store: each RBD image in it is a volume. Any number of targets can share it."""

import hashlib
import logging
import secrets
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from posixpath import dirname

from bassline.common.disk.swap import SPARE_SUFFIX, not_neighbours
from bassline.common.eager import run_all
from bassline.common.errors import (
    BasslineError,
    BusyError,
    DeniedError,
    ExistsError,
    InvalidError,
    LinkError,
    NotFoundError,
    StorageError,
)
from bassline.common.references import Survey
from bassline.common.segments import Buffer
from bassline.target.rbd import records, swaps
from bassline.target.rbd.board import RbdBoard
from bassline.target.rbd.client import Client
from bassline.target.rbd.cluster import Cluster
from bassline.target.rbd.config import Config
from bassline.target.rbd.device import ImageDevice
from bassline.target.rbd.image import Image
from bassline.target.rbd.library import ceph, to_c
from bassline.target.rbd.locking import Hold, describe
from bassline.target.rbd.names import image_of, volume_of
from bassline.target.rbd.pool import lock_of
from bassline.target.rbd.reservations import reserved
from bassline.target.rbd.space import space_of
from bassline.target.rbd.survey import Surveyor
from bassline.target.rbd.volume import RbdVolume
from bassline.target.store import Epoch, OpenRequest, Space, Store, StoredVolume, VolumeInfo

log = logging.getLogger(__name__)

_EXAMINED_AT_ONCE = 16
# Objects that are counted for a description, which must be quick: 2 TiB at the usual size.
_COUNTED = 1 << 19


class RbdStore(Store):
    durable = True

    def __init__(self, config: Config) -> None:
        ceph()
        self._cluster = Cluster(config)
        self.board = RbdBoard(self._cluster)
        self._surveyor = Surveyor(self.peek)

    async def start(self) -> None:
        await self._cluster.join()
        self.identity = hashlib.sha256(to_c(self._cluster.identity)).hexdigest()[:32]

    def hurry(self) -> None:
        self._cluster.hurry()

    async def stop(self) -> None:
        await self._cluster.leave()

    async def volumes(self) -> list[VolumeInfo]:
        async def examine(image: str) -> None:
            image_id = await client.call("list the pool", client.pool.listed, image)
            try:
                if image_id and (name := volume_of(image)) is not None:
                    found.append(await _describe(client, name, image_id))
            except NotFoundError:
                return
            except LinkError:
                raise
            except BasslineError as error:  # such as a clone of an image that we may not read
                log.warning("%s; it is left out of the list", error)

        client = await self._cluster.client()
        await swaps.settle(client)
        found: list[VolumeInfo] = []
        images = await client.call("list the pool", client.pool.ids)
        await run_all(map(examine, images), _EXAMINED_AT_ONCE)
        return sorted(found, key=lambda volume: volume.name)

    async def info(self, name: str) -> VolumeInfo:
        client = await self._cluster.client()
        return await _describe(client, name, await _find(client, name))

    async def identify(self, name: str) -> Hashable:
        return await _find(await self._cluster.client(), name)

    async def last_epoch(self, name: str) -> Epoch:
        image_id = await _find(client := await self._cluster.client(), name)
        stored = await client.call(f"examine {name}", client.pool.metadata, image_id, records.KEY)
        return records.Record.decode(stored, image_id).epoch

    async def peek(self, name: str, length: int) -> Buffer:
        client = await self._cluster.client()
        image = await Image.open(client, await _find(client, name), name, watched=False)
        async with ImageDevice(image, image.close, read_only=True) as device:
            return await device.read(0, min(length, device.size))

    async def survey(self, layers: Sequence[str]) -> Survey:
        await swaps.settle(client := await self._cluster.client())
        return await self._surveyor.survey(client, layers)

    async def space(self) -> Space:
        client = await self._cluster.client()
        return await client.call("measure the pool", space_of, client.pool)

    async def create(self, name: str, size: int) -> None:
        client = await self._cluster.client()
        async with reserved(client, name):
            with suppress(NotFoundError):
                await _find(client, name)  # a name that an interrupted swap has freed is not free
                raise ExistsError(f"{name} already exists; choose another name")
            await client.call(f"create {name}", client.pool.create, image_of(name), size)

    async def remove(self, name: str) -> None:
        client = await self._cluster.client()
        hold = Hold(client, await _find(client, name), OpenRequest(name, True, b""))
        async with reserved(client, name, removing=hold.image_id), hold.vacated():
            await _require_same(hold)
            try:
                await client.call(f"remove {name}", client.pool.remove, image_of(name))
            except StorageError as error:  # of a mirror's copy, librbd says only "Invalid argument"
                async with await Image.open(client, hold.image_id, name, watched=False) as image:
                    if not await image.is_secondary():
                        raise
                raise DeniedError(
                    f"{name} is a non-primary mirror image; remove the primary, and it follows"
                ) from error

    async def swap(self, a: str, b: str) -> None:
        if dirname(a) != dirname(b):
            raise not_neighbours(a, b)
        if a == b:
            raise InvalidError(f"{a} and {b} are the same volume")
        client = await self._cluster.client()
        holds = [Hold(client, await _find(client, n), OpenRequest(n, True, b"")) for n in (a, b)]
        async with reserved(client, a, b, b + SPARE_SUFFIX):
            await swaps.exchange(client, *holds)

    async def rename(self, name: str, new_name: str) -> None:
        client = await self._cluster.client()
        hold = Hold(client, await _find(client, name), OpenRequest(name, True, b""))
        async with reserved(client, name, new_name, new_name + SPARE_SUFFIX):
            await swaps.rename(client, hold, new_name)

    async def open(self, name: str, *, writable: bool) -> StoredVolume:
        request = OpenRequest(name, writable, secrets.token_bytes(16))
        return await self.open_for(request, lambda: None)

    async def open_for(
        self, request: OpenRequest, require_requester: Callable[[], None]
    ) -> StoredVolume:
        client = await self._cluster.client()
        hold = Hold(client, await _find(client, request.name), request, require_requester)
        try:
            image = await hold.take()
            await _require_same(hold)
            return RbdVolume(hold, image, await hold.read_record())
        except BaseException:
            await hold.release()
            raise


async def _find(client: Client, name: str) -> str:
    image = image_of(name)
    for _ in range(2):  # a swap may have begun just after the first look for one
        await swaps.settle(client, image)
        if image_id := await client.call(f"look for {name}", client.pool.find, image):
            return image_id
    raise NotFoundError(
        f"there is no volume {name} inside the pool; see `bassline volume list TARGET`"
    )


async def _require_same(hold: Hold) -> None:
    """Another target may have swapped or removed the image before it was locked."""
    if await _find(hold.client, name := hold.request.name) != hold.image_id:
        raise BusyError(f"{name} has just been replaced; try again")


async def _describe(client: Client, name: str, image_id: str) -> VolumeInfo:
    """What cannot be counted quickly is taken to be allocated."""
    async with await Image.open(client, image_id, name, watched=False) as image:
        counted = min(image.size, _COUNTED * image.object_size) if image.mapped else 0
        runs = await image.data_runs(0, counted) if counted else []
    allocated = image.size - counted + sum(min(end, counted) - start for start, end in runs)
    state = await client.call(f"examine {name}", client.pool.look_at, lock_of(image_id))
    others = tuple(describe(locker) for locker in state.lockers if locker.client != client.name)
    writers, readers = (others, ()) if state.exclusive else ((), others)
    return VolumeInfo(name, image.size, allocated, image_id, writers, readers)
