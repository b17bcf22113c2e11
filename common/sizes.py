"""Sizes as people type and read them."""

import re
from fractions import Fraction

from bassline.common.errors import InvalidError
from bassline.common.limits import MAX_VOLUME_SIZE

_PREFIXES = "kmgtpe"
_SIZE = re.compile(r"(\d{1,30}\.?\d{0,30}|\.\d{1,30})\s*(?:([kmgtpe])(ib?|b)?|b|bytes?)?", re.ASCII)


def parse_size(text: str) -> int:
    """`64k` and `64KiB` are powers of 1024 and `64 kB` is a power of 1000, as dd reads them."""
    match = _SIZE.fullmatch(" ".join(text.lower().split()))
    if not match:
        raise InvalidError(f"{text!r} is not a size; write it like 4096, 64k, 1.5G or 10GiB")
    number, prefix, unit = match.groups()
    power = _PREFIXES.index(prefix) + 1 if prefix else 0
    size = Fraction(number) * (1000 if unit == "b" else 1024) ** power
    if not power and size.denominator != 1:
        raise InvalidError(f"{text!r} is not a whole number of bytes; add a unit such as M or G")
    if size > MAX_VOLUME_SIZE:
        raise InvalidError(f"{text!r} is too large; sizes must be below 8 EiB")
    return int(size)


def format_size(size: float) -> str:
    power = 0
    while round(size, 1) >= 1024 and power < len(_PREFIXES):
        size, power = size / 1024, power + 1
    number = f"{size:.1f}".removesuffix(".0")
    return f"{number} {_PREFIXES[power - 1].upper()}iB" if power else f"{number} B"
