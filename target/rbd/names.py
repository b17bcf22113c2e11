"""Volume names and image names, one to one.

An image's name cannot hold `/`, `@` or bytes that are not UTF-8. A volume whose name does is stored
with those, and any `%`, written as %XX. So is one whose name could be taken for the result of that.
All other names are the same on both sides, whatever `%` they hold.
"""

import re
from urllib.parse import unquote

from bassline.common.errors import InvalidError
from bassline.common.names import check_volume_name
from bassline.target.rbd.library import from_c, to_c

_FORBIDDEN = re.compile("[/@\udc80-\udcff]")
_ESCAPED = re.compile("[%/@\udc80-\udcff]")


def image_of(volume: str) -> str:
    if from_c(to_c(volume)) != volume:
        raise InvalidError(f"{volume!r} is not a volume name: it spells UTF-8 as single bytes")
    return _escape(volume) if _needs_escape(volume) else volume


def volume_of(image: str) -> str | None:
    """None for an image that no volume name leads to."""
    if (volume := _unescape(image)) is not None and _needs_escape(volume):
        return volume
    return image if _is_name(image) and not _FORBIDDEN.search(image) else None


def _needs_escape(volume: str) -> bool:
    name: str | None = volume
    while name is not None and not _FORBIDDEN.search(name):
        name = _unescape(name)
    return name is not None


def _escape(volume: str) -> str:
    return _ESCAPED.sub(lambda match: f"%{ord(match[0]) & 0xFF:02X}", volume)


def _unescape(image: str) -> str | None:
    """The other name that _escape() turns into this one, if there is one."""
    volume = unquote(image, errors="surrogateescape")
    return volume if volume != image == _escape(volume) and _is_name(volume) else None


def _is_name(name: str) -> bool:
    try:
        check_volume_name(name)
    except InvalidError:
        return False
    return True
