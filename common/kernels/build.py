"""Tells cffi how to compile the kernels; setup.py runs this from the project's root."""

from pathlib import Path

from cffi import FFI

FOLDER = Path("common/kernels")

builder = FFI()
builder.cdef((FOLDER / "kernels.h").read_text())
builder.set_source(
    "bassline.common.kernels._native",
    '#include "table.h"',
    sources=sorted(str(path) for path in FOLDER.glob("*.c")),
    depends=sorted(str(path) for path in FOLDER.glob("*.h")),
    include_dirs=[str(FOLDER)],
    extra_compile_args=["-std=gnu11", "-O2", "-Wall", "-Wextra", "-D_FILE_OFFSET_BITS=64"],
)
