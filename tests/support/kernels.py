"""Calling the C kernels so that a sanitizer sees any byte that they touch out of bounds."""

import functools
import importlib.util
import sys
import sysconfig

import cffi

from tests.support.programs import ROOT, run

_MODULE = "bassline.common.kernels._native"


def build(folder, *flags, compiler="gcc"):
    """Compiles whatever the real build does, with more flags, and gives the library."""
    script = (
        "import runpy, sys; builder = runpy.run_path('common/kernels/build.py')['builder'];"
        "builder.emit_c_code(sys.argv[1])"
    )
    run(sys.executable, "-c", script, glue := folder / "native.c", cwd=ROOT)
    library, parts = folder / "_native.so", ("common", "initiator", "target")
    run(
        *(compiler, "-shared", "-fPIC", "-std=gnu11", "-g", "-O1", "-D_FILE_OFFSET_BITS=64"),
        *("-I", ROOT, "-I", sysconfig.get_path("include"), *flags, "-o", library),
        *(glue, *sorted(path for part in parts for path in (ROOT / part).rglob("*.c"))),
    )
    return library


def load(library):
    """Makes a library from build() the one that Bassline will import."""
    assert _MODULE not in sys.modules, "the kernels have been imported already"
    spec = importlib.util.spec_from_file_location(_MODULE, library)
    sys.modules[_MODULE] = importlib.util.module_from_spec(spec)


def exact(data):
    """A C array with no terminator and no slack after it, which a `bytes` object would have."""
    from bassline.common.kernels import ffi

    array = ffi.new_allocator(_libc().malloc, _libc().free)("uint8_t[]", len(data))
    ffi.buffer(array)[:] = bytes(data)
    return array


@functools.cache
def _libc():
    (ffi := cffi.FFI()).cdef("void *malloc(size_t); void free(void *);")
    return ffi.dlopen(None)
