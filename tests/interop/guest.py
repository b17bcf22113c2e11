"""Debian's kernel in QEMU, with a shell on its console. It can reach its own namespace only."""

import functools
import gzip
import importlib.util
import lzma
import os
import platform
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import zlib
from pathlib import Path

import pytest

from tests.support.programs import PATH, ROOT, attempt, missing, require, run

# In the order of loading; kernels differ on which of the first two needs the other. Those that a
# kernel has built in have no file.
_MODULES = (
    *("virtio", "virtio_ring", "virtio", "virtio_pci_legacy_dev", "virtio_pci_modern_dev"),
    *("virtio_pci", "failover", "net_failover", "virtio_net", "virtio_blk"),
    *("crc16", "crc32c_generic", "mbcache", "jbd2", "ext4"),
)
_LIBRARIES = "click", "uvloop", "crc32c", "cffi", "_cffi_backend"
_UNPACK = {".ko": bytes, ".xz": lzma.decompress, ".gz": gzip.decompress}
_QEMU = "qemu-system-x86_64", "-nodefaults", "-display", "none", "-no-reboot", "-serial", "stdio"
_INIT = f"""#!/bin/busybox sh
/bin/busybox --install -s /bin
export PATH=/opt/bin:/bin
mount -t proc proc /proc; mount -t sysfs sys /sys; mount -t devtmpfs dev /dev
for module in {" ".join(_MODULES)}; do [ ! -e /$module.ko ] || insmod /$module.ko; done
ip link set lo up
ip link set eth0 up && ip address add 10.0.2.15/24 dev eth0
stty -echo
echo "<<0 0>>"
while read -r number command; do eval "$command" </dev/null; echo "<<$number $?>>"; done
"""


@functools.cache
def kernel():
    """A folder with `vmlinuz` and the modules, downloaded once."""
    if platform.machine() != "x86_64":
        pytest.skip("the guest runs this host's programs on an x86-64 kernel")
    if (cached := ROOT / f"build/guest-kernel-{zlib.crc32(repr(_MODULES).encode()):x}").exists():
        return cached
    require("apt-get", "dpkg-deb")

    def download(folder):
        depends = attempt("apt-cache", "depends", "linux-image-cloud-amd64").stdout
        package = re.search(r"Depends: (linux-image-\S+)", depends)
        return package and not attempt("apt-get", "download", package[1], cwd=folder).returncode

    cached.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cached.parent) as scratch:
        scratch = Path(scratch)
        if not download(scratch):  # the package lists may be absent or old
            attempt("apt-get", "update")
            if not download(scratch):
                missing("a download of linux-image-cloud-amd64")
        run("dpkg-deb", "-x", next(scratch.glob("*.deb")), tree := scratch / "tree")
        (kept := scratch / "kept").mkdir()
        shutil.copy(next(tree.rglob("vmlinuz*")), kept / "vmlinuz")
        for file in tree.rglob("*.ko*"):
            if (name := file.name.partition(".")[0]) in (*_MODULES, "nbd"):
                (kept / f"{name}.ko").write_bytes(_UNPACK[file.suffix](file.read_bytes()))
        if not cached.exists():
            kept.rename(cached)
    return cached


@functools.cache
def _accelerator():
    """/dev/kvm can be there and still run nothing, so a kernel has to boot on it, up to a panic."""
    argv = *_QEMU, "-accel", "kvm", "-m", "256", "-kernel", kernel() / "vmlinuz"
    try:
        boot = attempt(*argv, "-append", "console=ttyS0 panic=-1", timeout=3, input="")
    except subprocess.TimeoutExpired:
        return "tcg"
    return "kvm" if "Kernel panic" in boot.stdout else "tcg"


def _copy(source, destination):
    destination.parent.mkdir(parents=True, exist_ok=True)
    if not Path(source).is_dir():
        shutil.copy2(source, destination)
        return
    unneeded = "test", "*-packages", "config-3*", "idlelib", "ensurepip", "*.opt-?.pyc", "*.c"
    shutil.copytree(
        source, destination, ignore=shutil.ignore_patterns(*unneeded), ignore_dangling_symlinks=True
    )


def _add_bassline(root):
    """This Python and this checkout. Gives the binaries whose libraries they need."""
    python, site = Path(sys.executable).resolve(), root / "opt/site"
    for path in (python, Path(sysconfig.get_path("stdlib"))):
        _copy(path, root / path.relative_to("/"))
    for name in _LIBRARIES:
        origin = Path(importlib.util.find_spec(name).origin)
        path = origin.parent if origin.stem == "__init__" else origin
        for part in (path, *path.parent.glob(f"{name}-*.dist-info")):
            _copy(part, site / part.name)
    for part in ("common", "initiator", "target"):
        _copy(ROOT / part, site / "bassline" / part)
    run(python, "-m", "compileall", "-q", site)
    for command, module in (("bassline", "initiator"), ("bassline-target", "target")):
        script = f'#!/bin/sh\nPYTHONPATH=/opt/site exec {python} -m bassline.{module} "$@"\n'
        (root / "opt/bin" / command).write_text(script)
        (root / "opt/bin" / command).chmod(0o755)
    return [python, *root.rglob("*.so")]


def _initramfs(folder, with_bassline):
    require("busybox", "nbd-client", "cpio")
    root = folder / "root"
    for name in ("proc", "sys", "dev", "mnt", "tmp", "run", "opt/bin"):
        (root / name).mkdir(parents=True)
    for module in kernel().glob("*.ko"):
        _copy(module, root / module.name)
    programs = [shutil.which(name, path=PATH) for name in ("busybox", "nbd-client")]
    _copy(programs[0], root / "bin/busybox")
    _copy(programs[1], root / "opt/bin/nbd-client")
    programs += _add_bassline(root) if with_bassline else []
    for library in set(re.findall(r"\s(/\S+) \(0x", attempt("ldd", *programs).stdout)):
        _copy(library, root / os.path.normpath(library)[1:])
    (root / "init").write_text(_INIT)
    (root / "init").chmod(0o755)
    run("sh", "-c", "find . | cpio --quiet -o -H newc > ../initramfs", cwd=root)
    shutil.rmtree(root)
    return folder / "initramfs"


class Guest:
    """`inside` prefixes a command that is to be in the namespace whose loopback is `HOST`."""

    HOST = "10.0.2.2"

    def __init__(self, lab, *options, with_bassline=False):
        """`options` are for QEMU."""
        require(_QEMU[0], "ip", "nsenter")
        self._lab, self._initramfs = lab, _initramfs(lab.dir, with_bassline)
        self._qemu, self._keyboard = self.start_qemu(*options)
        self._commands = 0
        self._qemu.wait_for_log("<<0 0>>")
        self.inside = "nsenter", f"--net=/proc/{self._qemu.pid}/ns/net"

    def start_qemu(self, *options):
        """Gives the process, and a descriptor that types on its console."""
        console, keyboard = os.pipe()
        self._lab.callback(os.close, keyboard)
        qemu = self._lab.spawn(
            *(
                "unshare",
                "-n",
                "sh",
                "-c",
                f'ip link set lo up && exec "$@" </dev/fd/{console}',
                "-",
            ),
            *(*_QEMU, "-accel", _accelerator(), "-m", "1024", "-nic", "user,model=virtio-net-pci"),
            *("-kernel", kernel() / "vmlinuz", "-initrd", self._initramfs),
            *("-append", "console=ttyS0 loglevel=1 panic=-1 mitigations=off"),
            *options,
            pass_fds=[console],
        )
        os.close(console)
        return qemu, keyboard

    def follow(self, qemu, keyboard):
        """After a migration: uses the console of the QEMU that it has gone to."""
        self._qemu, self._keyboard = qemu, keyboard
        os.write(keyboard, f"{self._commands} true\n".encode())
        qemu.wait_for_log(f"<<{self._commands} 0>>")

    def attempt(self, command):
        """Gives a shell command's status and output."""
        self._commands = number = self._commands + 1
        os.write(self._keyboard, f"{number} {command}\n".encode())
        done = self._qemu.wait_for_log(rf"(?s)<<{number - 1} \d+>>(.*)<<{number} (\d+)>>")
        return int(done[2]), done[1].replace("\r", "").strip()

    def run(self, command):
        status, output = self.attempt(command)
        assert status == 0, (
            f"{command} exited {status}:\n{output}\n{self.attempt('dmesg | tail')[1]}"
        )
        return output

    def refused(self, command):
        status, output = self.attempt(command)
        assert (status, len(output.splitlines())) == (1, 1), output
        return output

    def until(self, condition):
        self.run(f"until {condition}; do usleep 50000; done")

    def load_nbd(self):
        self.run("[ -e /sys/module/nbd ] || insmod /nbd.ko")
