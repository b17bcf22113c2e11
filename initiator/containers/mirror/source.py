"""Where an image is read from: a volume, a local file or an HTTP(S) URL."""

from bassline.common.device import Device
from bassline.initiator.disks.opener import Opener
from bassline.initiator.source import parse_source


async def open_image_source(opener: Opener, text: str) -> Device:
    """Read-only and uncached. Show the device's name, not `text`, which may hold a password."""
    if text.strip().lower().startswith(("http:", "https:")):
        from bassline.initiator.remote.web import WebFile

        return await WebFile.open(text, opener.settings)
    return await opener.open_uncached(parse_source(text), read_only=True)
