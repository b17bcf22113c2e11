"""Memory for payloads."""

import ctypes
from collections.abc import Callable

from bassline.common.limits import KIB

# Below this, clearing a buffer is quicker than the call that avoids it.
_WORTH_AVOIDING = 32 * KIB

_uncleared: Callable[[None, int], bytearray] = ctypes.PYFUNCTYPE(
    ctypes.py_object, ctypes.c_char_p, ctypes.c_ssize_t
)(("PyByteArray_FromStringAndSize", ctypes.pythonapi))


def scratch(size: int) -> bytearray:
    """A buffer that may hold anything. Overwrite all of it before anyone else can see it."""
    return bytearray(size) if size < _WORTH_AVOIDING else _uncleared(None, size)
