"""Unpacking an image into a folder.

Nothing is written outside the folder or through a symlink, because:

- the reader vouches that names are single components, and that parents are folders;
- every name is created exclusively, so each parent on a path is a folder that we made;
- the top folder is ours and closed to others until the very end, so nobody can swap one.
"""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from bassline.common.disk.threads import blocking
from bassline.common.errors import ExistsError, reason, trying_to
from bassline.common.limits import MIB
from bassline.initiator.fs.browsing import contents, walk
from bassline.initiator.fs.image.ahead import ReadAhead
from bassline.initiator.fs.image.reader import Entry, FsImage
from bassline.initiator.fs.tree import Progress

_ACLS = (b"system.posix_acl_access", b"system.posix_acl_default")
# What lack of privilege, or a file system that has no such thing, answers.
_REFUSALS = (errno.EPERM, errno.EACCES, errno.ENOTSUP, errno.EINVAL, errno.E2BIG, errno.ERANGE)


@dataclass
class Omission:
    what: str
    count: int
    first: str
    reason: str


async def extract_image(image: FsImage, folder: Path, progress: Progress) -> list[Omission]:
    """Into a new or empty folder. Gives what it was not allowed to restore."""
    with trying_to(f"extract into {folder}"):
        if folder.is_symlink():
            raise ExistsError(f"{folder} is a symlink; name the folder itself")
        folder.mkdir(0o700, exist_ok=True)
        top = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
        try:
            if os.listdir(top):
                raise ExistsError(f"{folder} is not empty; name a new or empty folder")
            if os.fstat(top).st_uid != os.geteuid():
                os.fchown(top, os.geteuid(), -1)
            for name in _ACLS:  # or all that we make would inherit them
                with suppress(OSError):
                    os.removexattr(top, name)
            os.fchmod(top, 0o700)
            return await _Extraction(image, folder, top, progress).run()
        finally:
            os.close(top)


class _Extraction:
    def __init__(self, image: FsImage, folder: Path, top: int, progress: Progress) -> None:
        self._image, self._folder, self._top, self._progress = image, folder, top, progress
        self._ahead = ReadAhead(image)
        self._done = 0
        self._first_names: dict[int, bytes] = {}
        self._omissions: dict[str, Omission] = {}

    async def run(self) -> list[Omission]:
        folders = [(b".", self._image.root)]
        async for path, entry in walk(self._image, self._image.root):
            with trying_to(f"create {self._shown(path)}"):
                if stat.S_ISDIR(entry.mode):
                    os.mkdir(path, 0o700, dir_fd=self._top)
                    folders.append((path, entry))
                elif first := self._first_names.get(entry.ino):
                    top = self._top
                    os.link(first, path, src_dir_fd=top, dst_dir_fd=top, follow_symlinks=False)
                elif await self._create(path, entry):
                    await self._restore(path, entry)
                    if entry.nlink > 1:
                        self._first_names[entry.ino] = path
            self._progress(self._done, self._image.content_size)
        # Children first: a folder's mode may shut us out, and a new name changes its time.
        for path, entry in reversed(folders):
            with trying_to(f"finish {self._shown(path)}"):
                await self._restore(path, entry)
        return list(self._omissions.values())

    async def _create(self, path: bytes, entry: Entry) -> bool:
        if stat.S_ISREG(entry.mode):
            await self._write(path, entry)
        elif stat.S_ISLNK(entry.mode):
            os.symlink(await self._image.readlink(entry), path, dir_fd=self._top)
        else:
            with self._if_allowed("special files", path):
                os.mknod(path, stat.S_IFMT(entry.mode) | 0o600, entry.rdev, dir_fd=self._top)
                return True
            return False
        return True

    async def _write(self, path: bytes, entry: Entry) -> None:
        fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=self._top)
        with open(fd, "wb") as file:
            async for piece in contents(self._image, entry, self._ahead):
                if isinstance(piece, int):
                    file.truncate(file.seek(piece, os.SEEK_CUR))
                elif len(piece) < MIB:
                    file.write(piece)
                else:
                    await blocking(f"write {self._shown(path)}", file.write, piece)
                self._done += piece if isinstance(piece, int) else len(piece)
                self._progress(self._done, self._image.content_size)

    async def _restore(self, path: bytes, entry: Entry) -> None:
        """In this order: a new owner loses capabilities, and a mode can forbid xattrs."""
        top, owned = self._top, False
        with self._if_allowed("owners", path):
            os.chown(path, entry.uid, entry.gid, dir_fd=top, follow_symlinks=False)
            owned = True
        xattrs = await self._image.xattrs(entry)
        place = b"/proc/self/fd/%d/%s" % (top, path)  # setxattr takes no folder's descriptor
        for name in sorted(xattrs, key=lambda name: name == _ACLS[0]):
            with self._if_allowed("extended attributes", path):
                os.setxattr(place, name, xattrs[name], follow_symlinks=False)
        with self._if_allowed("times", path):
            os.utime(path, ns=(entry.mtime_ns,) * 2, dir_fd=top, follow_symlinks=False)
        if not stat.S_ISLNK(entry.mode):
            # A program must not run as us when it was meant to run as someone else.
            kept = 0o7777 if owned or stat.S_ISDIR(entry.mode) else 0o1777
            with self._if_allowed("modes", path):
                os.chmod(path, entry.mode & kept, dir_fd=top)

    @contextmanager
    def _if_allowed(self, what: str, path: bytes) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno not in _REFUSALS:
                raise
            first = Omission(what, 0, os.fsdecode(path), reason(error))
            self._omissions.setdefault(what, first).count += 1

    def _shown(self, path: bytes) -> str:
        return f"{self._folder}/{os.fsdecode(path)}"
