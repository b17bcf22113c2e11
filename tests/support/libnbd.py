"""libnbd as a blocking client. Debian's own binding exists only for Debian's own Python."""

import ctypes
import functools
import os

from tests.support.programs import missing

FUA, NO_HOLE, DF, REQ_ONE, FAST_ZERO = 1, 2, 4, 8, 16


@functools.cache
def _library():
    try:
        library = ctypes.CDLL("libnbd.so.0")
    except OSError:
        missing("libnbd")
    library.nbd_create.restype = ctypes.c_void_p
    library.nbd_get_error.restype = ctypes.c_char_p
    library.nbd_get_size.restype = ctypes.c_int64
    return library


def succeeds(request, *arguments):
    try:
        request(*arguments)
    except OSError:
        return False
    return True


class Client:
    """One connection. A failed request raises OSError with the server's errno."""

    def __init__(self, uri):
        self._library = _library()
        self._handle = ctypes.c_void_p(self._library.nbd_create())
        self._call("set_strict_mode", 0)  # so that bad requests reach the server
        self._call("connect_uri", os.fsencode(uri))
        self.size = self._call("get_size")

    def _call(self, name, *arguments):
        arguments = [ctypes.c_uint64(a) if isinstance(a, int) else a for a in arguments]
        result = getattr(self._library, f"nbd_{name}")(self._handle, *arguments)
        if result == -1:
            raise OSError(self._library.nbd_get_errno(), self._library.nbd_get_error().decode())
        return result

    def read(self, offset, length):
        data = ctypes.create_string_buffer(length)
        self._call("pread", data, length, offset, 0)
        return data.raw

    def write(self, offset, data, flags=0):
        self._call("pwrite", bytes(data), len(data), offset, flags)

    def zero(self, offset, length, flags=0):
        self._call("zero", length, offset, flags)

    def trim(self, offset, length, flags=0):
        self._call("trim", length, offset, flags)

    def cache(self, offset, length):
        self._call("cache", length, offset, 0)

    def flush(self):
        self._call("flush", 0)

    def close(self):
        """Drops the connection, with no goodbye."""
        if self._handle:
            self._library.nbd_close(self._handle)
            self._handle = None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()
