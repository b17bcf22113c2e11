"""What every format is parsed into. A parser raises ValueError for a line that it cannot take."""

import re
from collections.abc import Hashable
from typing import NamedTuple

from bassline.common.limits import MAX_TRACE_REQUEST, MAX_VOLUME_SIZE

READ, WRITE, FLUSH, TRIM = range(4)
SECTOR = 512
SECOND = 10**9

_SECONDS = re.compile(r"(\d{0,10})(?:[.,](\d*))?")


class Record(NamedTuple):
    time: int | None
    """Nanoseconds from any origin, if the trace has times."""
    kind: int
    space: Hashable = None
    """The device or file, which has its own offsets."""
    offset: int = 0
    length: int = 0


def excerpt(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:60] + "...")


def whole(text: str, what: str) -> int:
    # A spreadsheet may add ".0". With three zeros it could as well be a mark of thousands.
    digits = text if text.isdecimal() else re.sub(r"[.,]00?$", "", text)
    if not digits.isdecimal():
        raise ValueError(f"the {what} must be a whole number in plain digits, not {excerpt(text)}")
    if len(digits) > 20 or (number := int(digits)) > MAX_VOLUME_SIZE:
        raise ValueError(f"the {what} {excerpt(text)} is too large")
    return number


def check_range(offset: int, length: int) -> None:
    if length > MAX_TRACE_REQUEST:
        raise ValueError(f"a request can have up to {MAX_TRACE_REQUEST} bytes, not {length}")
    if offset + length > MAX_VOLUME_SIZE:
        raise ValueError(f"the offset {offset} is beyond any disk")


def seconds(text: str) -> int:
    """In nanoseconds."""
    if text.strip(".,") and (match := _SECONDS.fullmatch(text)):
        return int(match[1] or 0) * SECOND + int((match[2] or "")[:9].ljust(9, "0"))
    if re.fullmatch(r"\d(\.\d*)?[eE](-\d\d?|\+?0?\d)", text):
        return round(float(text) * SECOND)
    raise ValueError(f"the time must be a number of seconds, not {excerpt(text)}")


def read_or_write(text: str) -> int:
    if (word := text.lower()) in ("r", "read"):
        return READ
    if word in ("w", "write"):
        return WRITE
    raise ValueError(f"{excerpt(text)} does not say whether it reads or writes; make it R or W")
