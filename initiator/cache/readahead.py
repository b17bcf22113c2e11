"""Noticing sequential reads. There is no I/O here."""

from bassline.common.limits import KIB

# Readers that can be followed at once.
_STREAMS = 16
_FIRST_WINDOW = 64 * KIB


class ReadAhead:
    """Stays ahead of each reader by as much as it has read in a row, within limits."""

    def __init__(self, max_window: int) -> None:
        self._max_window = max_window
        # By the offset that would continue it: where a stream began, and how far it is fetched.
        self._streams: dict[int, tuple[int, int]] = {}

    def advise(self, offset: int, length: int) -> tuple[int, int] | None:
        """Notes a read, and gives the start and end of what to fetch ahead of it, if anything."""
        streams, end = self._streams, offset + length
        if (stream := streams.pop(offset, None)) is None:
            if len(streams) >= _STREAMS:
                del streams[next(iter(streams))]
            streams[end] = offset, end
            return None
        began, fetched = stream
        window = min(max(end - began, _FIRST_WINDOW), self._max_window)
        # Two in a row happen by chance. After that, top up by half a window at a time.
        if offset - began <= length or fetched - end > window // 2:
            streams[end] = began, fetched
            return None
        streams[end] = began, end + window
        return max(fetched, end), end + window
