"""Running other people's programs, and knowing when they are missing."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
# Our own commands come from the environment that runs the tests.
PATH = f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin:/sbin:/bin"


def environment(**extra):
    return {**os.environ, "PATH": PATH, **{key: str(value) for key, value in extra.items()}}


def missing(what):
    """A missing Debian package skips a test, except in CI."""
    message = f"{what} is missing; `make packages` installs it"
    if os.environ.get("CI") == "true":
        pytest.fail(message)
    pytest.skip(message)


def require(*programs):
    for program in programs:
        if shutil.which(program, path=PATH) is None:
            missing(program)


def require_root(*devices):
    if os.geteuid() != 0 or not all(map(os.path.exists, devices)):
        pytest.skip(" and ".join(["needs root", *devices]))


def attempt(*argv, env=None, timeout=120, **options):
    """Runs a command to its end, whatever its status."""
    argv = [str(word) for word in argv]
    require(argv[0])
    return subprocess.run(
        argv,
        capture_output=True,
        text=True,
        errors="replace",
        timeout=timeout,
        env=environment(**env or {}),
        **options,
    )


def run(*argv, **options):
    """Runs a command that must succeed, and gives its output."""
    done = attempt(*argv, **options)
    assert done.returncode == 0, f"{argv} exited {done.returncode}:\n{done.stderr}{done.stdout}"
    return done.stdout


def refused(*argv, **options):
    """Runs a command that must fail the way we promise, and gives its one line."""
    done = attempt(*argv, **options)
    assert done.returncode > 0, f"{argv} exited {done.returncode}:\n{done.stderr}{done.stdout}"
    assert len(done.stderr.splitlines()) == 1, done.stderr
    return done.stderr.strip()
