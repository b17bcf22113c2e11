"""Migratable disks, and volumes for them."""

from contextlib import suppress

from bassline.common.eager import detach
from bassline.common.errors import InvalidError
from bassline.initiator.disks.migration import open_migratable
from tests.support.programs import run


async def migratable(opener, source, **options):
    def open_stack(tenure, force):
        return opener.open(source, force=force, tenure=tenure)

    return await open_migratable(opener, source, open_stack, **options)


async def restless(opener, source):
    """A disk that starts on standby, and whose volume another asks for back until it is closed."""

    async def pester():
        with suppress(InvalidError):  # it has been closed
            while True:
                async with rival.held():
                    await rival._custodian._pause(0.001)

    async def release():
        await rival.close()
        await pestering
        await release_alone()

    rival, device = await migratable(opener, source), await migratable(opener, source)
    pestering, release_alone, device._release = detach(pester()), device._release, release
    return device


def make_disks(target, size):
    """Gives the sources of a raw volume, a qcow2 image and an overlay, all of zeros."""
    raw, image, overlay, base = map(target.uri, ("disk.img", "disk.qcow2", "disk.bcow", "base"))
    for source in raw, image, base:
        run("bassline", "volume", "create", source, size)
    run("bassline", "overlay", "create", overlay, "--lower", base)
    return raw, image, overlay
