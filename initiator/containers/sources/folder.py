"""A folder of this machine as a tree, through batch read.

No symlink is followed, and a file must not change between the walk and its last byte.
"""

import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import cast

from bassline.common.segments import Buffer
from bassline.initiator.batch.files import TOP, File
from bassline.initiator.batch.reading import load
from bassline.initiator.batch.walking import walk
from bassline.initiator.containers.tree import Node


class FolderTree:
    def __init__(self, folder: Path) -> None:
        self._folder = os.path.realpath(folder)
        nodes: dict[bytes, Node] = {}
        for file in walk(self._folder):
            node = nodes[file.path] = nodes[file.link] if file.link else _node_of(file)
            if file.path != TOP:
                parent, _, name = file.path.rpartition(b"/")
                nodes[parent or TOP].children[name] = node
        self.root = nodes[TOP]

    def contents(self, files: Iterable[Node]) -> Iterator[tuple[Node, Iterable[Buffer | int]]]:
        nodes = {cast(File, node.content): node for node in files}
        with closing(load(self._folder, nodes)) as loaded:
            for file in loaded:
                yield nodes[file], file.pieces()
                file.data = b""


def _node_of(file: File) -> Node:
    node = Node(file.mode, file.uid or 0, file.gid or 0, file.mtime_ns or 0)
    node.rdev, node.target, node.xattrs = file.rdev, file.target, file.xattrs
    if stat.S_ISREG(file.mode):
        node.size, node.content = file.size, file
    return node
