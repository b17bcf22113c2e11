"""The C kernels agree with their oracles, under AddressSanitizer and UBSan.

The fuzzer makes the oracles' choices, and is guided by coverage of the C, which takes
clang (on Debian, the packages clang and libclang-rt-dev):

    LD_PRELOAD=/tmp/atheris/asan_with_fuzzer.so ASAN_OPTIONS=detect_leaks=0 \\
        python -m tests.fuzz.kernels -max_total_time=30
"""

import os
import sys
import tempfile
from pathlib import Path

import atheris

from tests.support import kernels

SIZE = 5 * 4096 + 77


class Choices:
    """As much of random.Random as the oracles use."""

    def __init__(self, data):
        self._source = atheris.FuzzedDataProvider(data)

    def randrange(self, stop):
        return self._source.ConsumeIntInRange(0, stop - 1)

    def choice(self, options):
        return options[self.randrange(len(options))]


def main(folder):
    os.environ.pop("LD_PRELOAD", None)  # it is for this process, not for the compiler
    flags = "-fsanitize=address,undefined,fuzzer-no-link", "-fno-sanitize-recover=all"
    kernels.load(kernels.build(folder, *flags, compiler="clang"))
    from bassline.common.kernels import ffi
    from tests.support import oracles

    fd = os.open(folder / "disk", os.O_RDWR | os.O_CREAT)
    direct_fd = os.open(folder / "disk", os.O_RDWR | os.O_DIRECT)

    def check(data):
        rng = Choices(data)
        oracles.check_summary(data)
        if rng.randrange(2):
            oracles.check_pages(rng, steps=min(len(data) // 16, 30))
        else:
            os.pwrite(fd, model := bytearray(oracles.noise(rng, SIZE)), 0)
            disk = ffi.new("struct disk *", [fd, rng.choice([-1, direct_fd]), 4096, SIZE])
            oracles.check_disk(rng, disk, model)

    atheris.Setup([*sys.argv, "-len_control=0", "-max_len=512"], check)
    atheris.Fuzz()


if __name__ == "__main__":
    main(Path(tempfile.mkdtemp()))
