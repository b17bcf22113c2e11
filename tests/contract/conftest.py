"""Every kind of Device, for the contract. A new one needs only a maker here."""

import random
from contextlib import AsyncExitStack
from functools import partial

import pytest

from bassline.common.disk.device import FileDevice
from bassline.common.errors import UnsupportedError
from bassline.common.limits import KIB, MIB
from bassline.initiator import Initiator, Settings
from bassline.initiator.cache.device import CachedDevice
from bassline.initiator.cache.memory import CacheMemory
from bassline.initiator.disks.opener import Opener
from bassline.initiator.disks.ring import Rings
from bassline.initiator.disks.throttle import Throttle
from bassline.initiator.formats.overlay.device import Overlay
from bassline.initiator.formats.overlay.layout import Origin, format_overlay
from bassline.initiator.formats.qcow2.create import Layout, create_image
from bassline.initiator.formats.qcow2.header import Link
from bassline.target.folder import FolderStore
from tests.support.memory import MemoryDevice, jitter
from tests.support.migration import restless
from tests.support.powerloss import Disk
from tests.support.served import served

# A maker takes an exit stack and a folder, and gives `open(name, read_only)` and
# `create(name, content)`. What was closed must be found again under its name.


def _files_in(folder):
    async def create(name, content):
        (folder / name).write_bytes(content)

    return create


async def local(stack, folder, direct=False):
    async def open_(name, read_only):
        try:
            return await FileDevice.open(folder / name, writable=not read_only, direct=direct)
        except UnsupportedError as error:
            pytest.skip(str(error))

    return open_, _files_in(folder)


async def remote(stack, folder, **settings):
    target = await stack.enter_async_context(served(FolderStore(folder)))
    opener = await stack.enter_async_context(Opener(Settings(**settings)))

    async def open_(name, read_only):
        return await opener.open(target.source(name), read_only=read_only)

    return open_, _files_in(folder)


async def ringed(stack, folder):
    target = await stack.enter_async_context(served(FolderStore(folder)))
    rings = Rings(None, await stack.enter_async_context(Opener(Settings(cache_size=512 * KIB))))

    async def open_(name, read_only):
        return await rings.open(target.source(name), read_only=read_only)

    return open_, _files_in(folder)


async def migratable(stack, folder):
    """Another export keeps taking the volume away."""
    target = await stack.enter_async_context(served(FolderStore(folder)))
    opener = await stack.enter_async_context(Opener(Settings(cache_size=512 * KIB)))

    async def open_(name, read_only):
        source = target.source(name)
        return await (
            opener.open(source, read_only=True) if read_only else restless(opener, source)
        )

    return open_, _files_in(folder)


async def rbd(stack, folder, *, ceph, on_target=False):
    """A hole in an image is a whole object, so these are small."""
    store = await stack.enter_async_context(ceph.store(ceph.namespace(), rbd_default_order=16))
    if on_target:
        target = await stack.enter_async_context(served(store))
        opener = await stack.enter_async_context(Opener(Settings(cache_size=512 * KIB)))

    async def open_(name, read_only):
        if on_target:
            return await opener.open(target.source(name), read_only=read_only)
        return (await store.open(name, writable=not read_only)).device

    async def create(name, content):
        await store.create(name, len(content))
        async with (await store.open(name, writable=True)).device as device:
            await device.write(0, bytes(content))

    return open_, create


async def public_api(stack, folder):
    initiator = await stack.enter_async_context(Initiator())

    async def open_(name, read_only):
        return await initiator.open(folder / name, read_only=read_only)

    return open_, _files_in(folder)


async def cache_on_memory(stack, folder):
    memory, contents = CacheMemory(256 * KIB), {}

    async def create(name, content):
        contents[name] = MemoryDevice(content)

    async def open_(name, read_only):
        contents[name] = MemoryDevice(contents[name].content, read_only=read_only)
        jitter(contents[name], random.Random(1))
        return CachedDevice(contents[name], memory)

    return open_, create


async def throttled(stack, folder, *, iops, bandwidth):
    open_file, create = await local(stack, folder)

    async def open_(name, read_only):
        return Throttle(await open_file(name, read_only), iops, bandwidth)

    return open_, create


async def power_loss(stack, folder):
    disks = {}

    async def create(name, content):
        disks[name] = Disk(content)

    async def open_(name, read_only):
        disks[name].power.cut()
        return disks[name].open(read_only=read_only)

    return open_, create


async def qcow2(stack, folder, *, on_target=False, layers=1, **layout):
    opener, locate = (
        await stack.enter_async_context(Opener(Settings(cache_size=512 * KIB))),
        folder.joinpath,
    )
    if on_target:
        locate = (await stack.enter_async_context(served(FolderStore(folder)))).source

    async def open_(name, read_only):
        return await opener.open(locate(f"{name}.qcow2"), read_only=read_only)

    async def create(name, content):
        """Over a raw base, unless it has one layer; each holds a part of the content."""
        (folder / name).write_bytes(content)
        below = Link(name, "raw") if layers > 1 else None
        for number in reversed(range(max(layers - 1, 1))):
            image = f"{name}{number or ''}.qcow2"
            await create_image(opener, locate(image), len(content), Layout(**layout), below)
            # An image may have any size, although tools make only whole sectors.
            with (folder / image).open("r+b") as file:
                file.seek(24)
                file.write(len(content).to_bytes(8))
            part = slice(number * 300_000, number * 300_000 + 100_000) if below else slice(0, None)
            if data := bytes(content[part]):
                async with await opener.open(locate(image)) as device:
                    await device.write(part.start, data)
            below = Link(image, "qcow2")

    return open_, create


async def overlay(stack, folder, *, kind, over="raw", on_target=False):
    """Over a raw volume, a qcow2 image on one, or an overlay on one that has copies pending."""
    opener = await stack.enter_async_context(Opener(Settings(cache_size=512 * KIB)))
    locate = folder.joinpath
    if on_target:
        locate = (await stack.enter_async_context(served(FolderStore(folder)))).source

    async def open_file(name, read_only):
        return opener.cached(await opener.open_uncached(locate(name), read_only=read_only))

    async def open_layer(name, layer, read_only):
        if layer == "bcow" and over == "overlay":
            lower = await open_layer(name, "middle", read_only=True)
        else:
            below = f"{name}.qcow2" if over == "qcow2" else f"{name}.raw"
            lower = await opener.open(locate(below), read_only=True)
        return await Overlay.open(await open_file(f"{name}.{layer}", read_only), lower)

    async def create(name, content):
        (folder / f"{name}.raw").write_bytes(content)
        if over == "qcow2":
            below = Link(f"{name}.raw", "raw")
            await create_image(opener, locate(f"{name}.qcow2"), len(content), Layout(), below)
        for layer in ["middle", "bcow"] if over == "overlay" else ["bcow"]:
            (folder / f"{name}.{layer}").touch()
            async with await open_file(f"{name}.{layer}", read_only=False) as upper:
                await format_overlay(upper, len(content), kind, Origin(name, "raw", b""))
        if over == "overlay":
            async with await open_layer(name, "middle", read_only=False) as middle:
                await middle.write(1000, bytes(content[1000:30_000]))

    return lambda name, read_only: open_layer(name, "bcow", read_only), create


MAKERS = {
    "file": local,
    "direct": partial(local, direct=True),
    "remote": partial(remote, cache="none", cache_size=1),
    "writeback": partial(remote, cache_size=512 * KIB),
    "writethrough": partial(remote, cache="writethrough"),
    "legacy": partial(remote, legacy=True, cache_size=512 * KIB),
    "ring": ringed,
    "cache-on-memory": cache_on_memory,
    "throttled": partial(throttled, iops=5000, bandwidth=50 * MIB),
    "unthrottled": partial(throttled, iops=None, bandwidth=None),
    "power-loss": power_loss,
    "migratable": migratable,
    "public-api": public_api,
    "rbd": rbd,
    "rbd-remote": partial(rbd, on_target=True),
    "qcow2": qcow2,
    "qcow2-remote": partial(qcow2, on_target=True, version=2, cluster_size=4 * KIB),
    "qcow2-chain": partial(qcow2, on_target=True, layers=3, extended_l2=True),
    "overlay-multi": partial(overlay, kind="multi", on_target=True),
    "overlay-single": partial(overlay, kind="single", over="qcow2"),
    "overlay-sparse": partial(overlay, kind="sparse", over="overlay"),
}


class Kind:
    def __init__(self, stack, open_, create):
        self._stack, self._open, self._create = stack, open_, create

    async def open(self, name, *, read_only=False):
        return await self._stack.enter_async_context(await self._open(name, read_only))

    async def make(self, name, size, *, read_only=False):
        """A device of random bytes, and a model of it."""
        model = bytearray(random.Random(name).randbytes(size))
        await self._create(name, model)
        return await self.open(name, read_only=read_only), model


@pytest.fixture(params=MAKERS)
async def kind(request, tmp_path):
    async with AsyncExitStack() as stack:
        needs = {"ceph": request.getfixturevalue("ceph")} if "rbd" in request.param else {}
        yield Kind(stack, *await MAKERS[request.param](stack, tmp_path, **needs))
