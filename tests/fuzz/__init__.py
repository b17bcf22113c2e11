"""Coverage-guided fuzzers. pytest does not collect them, and atheris is not a dependency.

From the project's root:

    .venv/bin/pip install --target /tmp/atheris atheris
    PYTHONPATH=/tmp/atheris .venv/bin/python -m tests.fuzz.wire -max_total_time=30

and the same for tests.fuzz.nbd. tests.fuzz.kernels says what more it needs. A finding is saved as
crash-* in the current folder; give that file as the argument to see it again.
"""
