"""A Debian root with Python in it, and its archives. Making them is slow, so build/ keeps them."""

import os
import platform
import shutil
from collections.abc import Callable
from pathlib import Path

from bench.rig import ROOT, NotRunError, execute

_KEPT = ROOT / "build/bench"


def _kept(name: str, make: Callable[[Path], object]) -> Path:
    if not (path := _KEPT / name).exists():
        _KEPT.mkdir(parents=True, exist_ok=True)
        shutil.rmtree(unfinished := _KEPT / f"{name}.new", ignore_errors=True)
        make(unfinished)
        unfinished.rename(path)
    return path


def _bootstrap(folder: Path) -> None:
    suite = platform.freedesktop_os_release().get("VERSION_CODENAME", "")
    wanted = "Label: Debian", f"Codename: {suite}"
    mirrors = execute("apt-get", "indextargets", "--format", "$(REPO_URI)", *wanted).split()
    if not mirrors:
        raise NotRunError("apt knows no Debian mirror; run `apt-get update`")
    execute("debootstrap", "--variant=minbase", "--include=python3", suite, folder, mirrors[0])


def debian_root() -> Path:
    if os.geteuid():
        raise NotRunError("debootstrap and chroot need root")
    root = _kept("debian", _bootstrap)
    # Published images leave the downloaded packages out too.
    for download in [
        *root.glob("var/cache/apt/archives/*.deb"),
        *root.glob("var/lib/apt/lists/*_*"),
    ]:
        download.unlink()
    return root


def debian_archive(compression: str) -> Path:
    """`compression` is "gzip" or "zstd", each at its usual level."""
    root = debian_root()
    pack = "tar", "--create", f"--{compression}", "--numeric-owner", "--directory", root
    return _kept(f"debian.tar.{compression}", lambda path: execute(*pack, "--file", path, "."))
