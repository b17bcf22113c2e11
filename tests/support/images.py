"""Container images that are made from trees in memory."""

import stat

from bassline.initiator.containers.image.build import write_image
from bassline.initiator.containers.image.reader import FsImage
from bassline.initiator.containers.tree import Node
from tests.support.memory import MemoryDevice


class MemoryTree:
    def __init__(self, root):
        self.root = root

    def contents(self, files):
        return ((node, node.content) for node in files)


def file(*pieces, **fields):
    """A number among the pieces is a hole."""
    size = sum(piece if isinstance(piece, int) else len(piece) for piece in pieces)
    return Node(stat.S_IFREG | 0o644, size=size, content=pieces, **fields)


def folder(children=(), **fields):
    return Node(stat.S_IFDIR | 0o755, children=dict(children), **fields)


def symlink(target):
    return Node(stat.S_IFLNK | 0o777, target=target)


async def built(root, **options):
    device = MemoryDevice(b"")
    await write_image(MemoryTree(root), device, **options)
    device.log.clear()
    return device


async def image_of(root, **options):
    return await FsImage.open(await built(root, **options))


async def walk(image):
    """Every path with its entry."""
    waiting = [(b"", image.root)]
    while waiting:
        path, entry = waiting.pop()
        yield path, entry
        start = 0
        while stat.S_ISDIR(entry.mode) and (batch := await image.children(entry, start)):
            waiting += [(path + b"/" + child.name, child) for child in batch]
            start += len(batch)
