"""Tells cffi how to compile the kernels; setup.py runs this from the project's root.

Each C file lies beside the Python that calls it, and all of them make one extension.
"""

import re
from pathlib import Path

from cffi import FFI

PARTS = "common", "initiator", "target"
# What Python sees. cffi parses these in order, so they hold declarations only.
INTERFACES = (
    "common/segments.h",
    "common/disk/disk.h",
    "common/wire/routes.h",
    "common/wire/sockets.h",
    "common/wire/sparse.h",
    "initiator/batch/batch.h",
    "initiator/cache/pages.h",
    "initiator/containers/image/hash.h",
    "initiator/formats/qcow2/census.h",
    "initiator/formats/qcow2/chain.h",
    "initiator/remote/group.h",
    "target/multiread.h",
)


def _find(pattern: str) -> list[str]:
    return sorted(str(path) for part in PARTS for path in Path(part).rglob(pattern))


builder = FFI()
for interface in INTERFACES:
    builder.cdef(re.sub(r"(?m)^#.*", "", Path(interface).read_text()))
builder.set_source(
    "bassline.common.kernels._native",
    "\n".join(f'#include "{interface}"' for interface in INTERFACES),
    sources=_find("*.c"),
    depends=_find("*.h"),
    include_dirs=["."],
    extra_compile_args=["-std=gnu11", "-O2", "-Wall", "-Wextra", "-D_FILE_OFFSET_BITS=64"],
)
