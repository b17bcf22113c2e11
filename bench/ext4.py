"""A new ext4 on a contender's volume."""

import os
from pathlib import Path

from bench.peers import Stack
from bench.rig import NotRunError, execute


def require_mounting() -> None:
    if os.geteuid() or not all(map(os.path.exists, ["/dev/fuse", "/dev/loop-control"])):
        raise NotRunError("mounting ext4 needs root, FUSE and loop devices")


def mount_ext4(stack: Stack, home: Path) -> Path:
    """Through nbdfuse and a loop device, until the rig closes. Gives its root."""
    rig, fuse, root = stack.rig, home / "fuse", home / "ext4"
    for folder in fuse, root:
        folder.mkdir(parents=True)
    rig.start("nbdfuse", fuse / "disk", stack.uris[0], on=None).wait_until(fuse.is_mount)
    rig.callback(execute, "umount", "--lazy", fuse)
    # Left to the kernel, these tables would be written during the trials.
    execute("mkfs.ext4", "-qb4096", "-Elazy_itable_init=0,lazy_journal_init=0", fuse / "disk")
    execute("mount", "-o", "loop", fuse / "disk", root)
    rig.callback(execute, "umount", root)
    return root
