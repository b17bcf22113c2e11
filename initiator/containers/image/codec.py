"""Compressing chunks and blocks, and getting them back without trusting what is stored."""

import threading
from hashlib import sha256

import lz4.block  # type: ignore[import-untyped]
import zstandard

from bassline.common.segments import Buffer
from bassline.initiator.containers.image.layout import CHUNK_SIZE, Pointer

_ZSTD_LEVEL = 3


class _Contexts(threading.local):
    """They are slow to make, and serve one thread at a time."""

    def __init__(self) -> None:
        self.compressor = zstandard.ZstdCompressor(_ZSTD_LEVEL)
        self.decompressor = zstandard.ZstdDecompressor(max_window_size=CHUNK_SIZE)


_contexts = _Contexts()


def encode(compression: str, data: bytes) -> bytes:
    """The data itself, unless compression makes it shorter."""
    if compression == "zstd":
        packed = _contexts.compressor.compress(data)
    else:
        packed = lz4.block.compress(data, store_size=False)
    return packed if len(packed) < len(data) else data


def decode(compression: str, stored: Buffer, pointer: Pointer) -> bytes | None:
    """None unless it is what the pointer promises. It never makes more than that many bytes."""
    try:
        if pointer.stored == pointer.length:
            data = bytes(stored)
        elif compression == "lz4":
            data = lz4.block.decompress(stored, uncompressed_size=pointer.length)
        elif zstandard.frame_content_size(stored) == pointer.length:
            data = _contexts.decompressor.decompress(stored, allow_extra_data=False)
        else:
            return None
    except (zstandard.ZstdError, lz4.block.LZ4BlockError):
        return None
    return data if matches(data, pointer) else None


def matches(data: Buffer, pointer: Pointer) -> bool:
    return len(data) == pointer.length and sha256(data).digest() == pointer.digest
