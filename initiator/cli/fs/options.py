"""The arguments that several of these commands take."""

import re

import click

from bassline.common.commandline import Parsed
from bassline.common.errors import InvalidError


def _parse_digest(text: str) -> bytes:
    if not (match := re.fullmatch(r"(?:sha256:)?([0-9a-f]{64})", text.strip().lower())):
        raise InvalidError(
            "a digest is the 64 hexadecimal digits that were printed when the image was built"
        )
    return bytes.fromhex(match[1])


DIGEST = Parsed("digest", _parse_digest)

digest_option = click.option(
    "--digest", type=DIGEST, help="Refuse any image but the one with this root digest."
)
