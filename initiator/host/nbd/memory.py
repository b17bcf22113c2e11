"""The memory that an export's connections share for their payloads and replies."""

import ctypes

from bassline.common.budget import Budget
from bassline.common.limits import MIB, NBD_MAX_PAYLOAD

# As tune_process() sets it: from this size on a buffer is mapped afresh, not taken from the heap.
_MAPPED = 4 * MIB
_malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)


class SharedMemory(Budget):
    """The heap keeps what small buffers have freed, and a large one would come on top of that."""

    def __init__(self) -> None:
        super().__init__(NBD_MAX_PAYLOAD)
        self._heap_peak = 0

    def prepare(self, share: int) -> None:
        """Call it once a share is granted, before its buffer is made."""
        if share < _MAPPED:
            if self.used > self._heap_peak:
                self._heap_peak = self.used
        elif self._heap_peak + self.used > self.limit + _MAPPED and _malloc_trim is not None:
            self._heap_peak = 0
            _malloc_trim(ctypes.c_size_t(0))
