"""Every C file, under AddressSanitizer and UBSan, against every test of a kernel.

Those are the files named test_*_kernel.py.
"""

import sys

import pytest

from tests.support.kernels import build
from tests.support.programs import ROOT, attempt, run

OVERRUN = """
from bassline.common.kernels import ffi, lib
lib.table_summarise(kernels.exact(b"x" * 11), 12, ffi.new("struct table_summary *"))
"""


@pytest.fixture(scope="module")
def sanitized(tmp_path_factory):
    """Runs Python code with the sanitized kernels in place of the installed ones."""
    flags = "-fsanitize=address,undefined", "-fno-sanitize-recover=all"
    library = build(tmp_path_factory.mktemp("sanitized"), *flags)
    env = {
        "LD_PRELOAD": run("gcc", "-print-file-name=libasan.so").strip(),
        "ASAN_OPTIONS": "detect_leaks=0:allocator_may_return_null=1",  # Python itself leaks
    }
    prelude = f"from tests.support import kernels; kernels.load({str(library)!r})\n"
    prelude += "import os; del os.environ['LD_PRELOAD']\n"  # QEMU's tools hang with it
    return lambda code: attempt(sys.executable, "-c", prelude + code, env=env, cwd=ROOT)


def test_the_kernel_tests_pass_under_the_sanitizers_which_would_catch_an_overrun(
    sanitized, tmp_path
):
    assert "heap-buffer-overflow" in sanitized(OVERRUN).stderr
    files = (ROOT / "tests").rglob("test_*_kernel.py")
    options = ["-q", "--capture=sys", "-p", "no:cacheprovider", f"--basetemp={tmp_path}/inner"]
    done = sanitized(f"import pytest; exit(pytest.main({options + sorted(map(str, files))}))")
    assert done.returncode == 0, done.stdout + done.stderr
