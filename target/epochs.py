"""The small files in which a pool folder remembers each volume's last writer.

A record is overwritten in place and fits one sector, so a full disk cannot keep a writer from
resuming. One that is missing or damaged reads as "never written", which lets nobody resume.
"""

import os
import struct
from pathlib import Path

from crc32c import crc32c

from bassline.common.disk.paths import sync_folder
from bassline.common.errors import UnsupportedError
from bassline.target.store import NEVER_WRITTEN, Epoch

MAGIC = b"BASSEPCH"
VERSION = 1

# magic, version, writer, token; then the CRC32C of those
_BODY = struct.Struct("<8sI16s16s")
_DIGEST = struct.Struct("<I")


def read_record(path: Path) -> Epoch:
    try:
        with path.open("rb") as file:
            body, digest = file.read(_BODY.size), file.read(_DIGEST.size)
    except FileNotFoundError:
        return NEVER_WRITTEN
    if len(body) < _BODY.size or digest != _DIGEST.pack(crc32c(body)):
        return NEVER_WRITTEN
    magic, version, writer, token = _BODY.unpack(body)
    if (magic, version) != (MAGIC, VERSION):
        raise UnsupportedError(f"{path.name} was written by a newer target; upgrade this one")
    return Epoch(writer, token)


def write_record(path: Path, epoch: Epoch) -> None:
    body = _BODY.pack(MAGIC, VERSION, *epoch)
    path.parent.mkdir(exist_ok=True)
    is_new = not path.exists()
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, 0o640), "wb") as file:
        file.write(body + _DIGEST.pack(crc32c(body)))
        file.flush()
        os.fsync(file.fileno())
    if is_new:
        sync_folder(path.parent)
        sync_folder(path.parent.parent)
