import pytest

from bassline.common.eager import detach
from bassline.common.errors import BasslineError
from bassline.common.limits import MIB
from bassline.initiator.containers.mirror.mirror import Mirror
from bassline.initiator.containers.mirror.source import open_image_source
from bassline.initiator.disks.opener import Opener
from bassline.initiator.disks.settings import Settings
from tests.support.web import WebServer


@pytest.fixture(params=["target", "web"])
async def remote(request, host, lab):
    """A Mirror on a server, and how to stop and to start that server."""
    (lab.pool / "image").write_bytes(host.stored)
    async with WebServer(lab.pool) as server, Opener(Settings()) as opener:
        text, stop, start = server.url("image"), server.stop, server.start
        if request.param == "target":
            text = (target := lab.target()).uri("image")

            async def stop():
                target.kill()

            async def start():
                lab.target(port=target.port)

        async with await Mirror.open(await open_image_source(opener, text), host.cache) as mirror:
            yield mirror, stop, start


async def test_a_restart_is_a_pause_in_which_what_is_cached_can_be_read(host, remote):
    (mirror, stop, start), content = remote, host.files[b"big"]
    entry = await mirror.image.lookup(1, b"big")
    await mirror.read(entry, 0, MIB)
    await stop()
    reading = detach(mirror.read(entry, 0, entry.size))
    assert await mirror.read(entry, 5, 5) == content[5:10]
    await start()
    assert await reading == content


async def test_closing_does_not_wait_for_a_server_that_is_away(remote):
    mirror, stop, _ = remote
    entry = await mirror.image.lookup(1, b"big")
    await stop()
    reads = [detach(mirror.read(entry, at, MIB)) for at in range(0, 4 * MIB, MIB)]
    await mirror.close()
    for read in reads:
        with pytest.raises(BasslineError):
            await read
