"""The second half of batch read: the data of many files, in the order that it lies on the disk."""

import contextlib
import os
import stat
from collections.abc import Callable, Generator, Iterable, Iterator
from functools import partial
from itertools import islice

from bassline.common.limits import KIB, MIB
from bassline.initiator.batch import kernel
from bassline.initiator.batch.files import AnyPath, File, FileError, OnError, give_up
from bassline.initiator.batch.streams import HEAD, Stream
from bassline.initiator.batch.walking import open_root, survey, walk
from bassline.initiator.batch.workers import Workers

_SMALL = 256 * KIB
_JOB_FILES, _JOB_BYTES = 512, 4 * MIB
_THREADS = 3
# How many files' places are sorted together, where the caller leaves the order to us.
_SORTED = 4096

_Test = Callable[[File], bool]
_Loaded = tuple[list[File], list[kernel.Failure]]


def read_files(
    folder: AnyPath, paths: Iterable[AnyPath] | None = None, *, on_error: OnError = give_up
) -> Iterator[File]:
    """The files at `paths` in `folder`, or its whole tree, in the order that suits the disk."""
    found = walk(folder, on_error) if paths is None else survey(folder, paths, on_error)
    return load(folder, _by_place(found), on_error)


def load(
    folder: AnyPath, files: Iterable[File], on_error: OnError = give_up, shares: _Test | None = None
) -> Generator[File, None, None]:
    """Files from a walk, in the order given, with their data. Those that fail are left out.

    A file that `shares` picks is not read, since its copy can share its extents.
    """
    name = os.fsencode(folder)
    lost: dict[bytes, int] = {}  # Their other names must fail too.
    with open_root(name) as root, contextlib.closing(Workers[_Loaded](_THREADS)) as workers:
        for group, failures in workers.map(_jobs(root, name, files, shares)):
            failed = {file: code for file, _, code in failures}
            for file in group:
                code = lost.get(file.link) if file.link else failed.get(file)
                if not code:
                    yield file
                    continue
                if file.origin and file.origin.links > 1:
                    lost[file.path] = code
                on_error(FileError(name, file.path, "read", code))


def _jobs(
    root: int, name: bytes, files: Iterable[File], shares: _Test | None
) -> Iterator[partial[_Loaded]]:
    group: list[File] = []
    wanted: list[File] = []
    size = 0
    for file in files:
        group.append(file)
        if file.origin and not file.link and stat.S_ISREG(file.mode):
            file.data = b""
            if file.size > _SMALL or file.origin.sparse:
                file.data = Stream(name, file)
            if file.size and shares and shares(file):
                file.data = file.data or kernel.SHARED
            else:
                wanted.append(file)
                size += min(file.size, HEAD)
        if len(group) == _JOB_FILES or size >= _JOB_BYTES:
            yield partial(_load, root, group, wanted)
            group, wanted, size = [], [], 0
    yield partial(_load, root, group, wanted)


def _load(root: int, group: list[File], wanted: list[File]) -> _Loaded:
    small = []
    for file in sorted(wanted, key=_place):
        if isinstance(file.data, Stream):
            file.data.prefetch()
        else:
            small.append(file)
    return group, kernel.read(root, small)


def _place(file: File) -> int:
    return file.origin.place if file.origin else 0


def _by_place(files: Iterator[File]) -> Iterator[File]:
    """Folders have no place, so they stay first and in order. Hard links follow their files."""
    while batch := list(islice(files, _SORTED)):
        batch.sort(key=lambda file: (file.link is not None, _place(file)))
        batch.reverse()
        while batch:  # A file that the caller has dropped must not keep its data alive.
            yield batch.pop()
