"""The requests that change something, as calls on a Filesystem.

The kernel holds the inode's lock around each of them, so what one reads first still holds when it
makes its change. The exceptions are writes: mapped pages and asynchronous direct I/O come with no
lock, and the pieces of one large direct write come all at once, also if they make the file longer.
"""

import errno
import os
import stat
import time

from bassline.common.segments import Buffer
from bassline.initiator.containers.fuse import posix, protocol
from bassline.initiator.containers.fuse.filesystem import Changes, Filesystem, NewFile, failure
from bassline.initiator.containers.fuse.protocol import Op, Request
from bassline.initiator.containers.fuse.reading import Handlers, References, checked

_NAMESPACES = b"user.", b"trusted.", b"security.", posix.ACCESS_ACL, posix.DEFAULT_ACL
_FIRST_NS, _LAST_NS = -(1 << 63), (1 << 63) - 1


def _moment(seconds: int, ns: int, now: int) -> int:
    return time.time_ns() if now else max(_FIRST_NS, min(seconds * 10**9 + ns, _LAST_NS))


class Writing:
    def __init__(self, filesystem: Filesystem, references: References) -> None:
        self._filesystem = filesystem
        self._references = references

    def handlers(self) -> Handlers:
        """Without CREATE, the kernel makes a file with MKNOD and opens it by itself."""
        return {
            Op.MKNOD: self._mknod,
            Op.MKDIR: self._mkdir,
            Op.SYMLINK: self._symlink,
            Op.LINK: self._link,
            Op.UNLINK: self._remove,
            Op.RMDIR: self._remove,
            Op.RENAME: self._rename,
            Op.RENAME2: self._rename,
            Op.SETATTR: self._setattr,
            Op.SETXATTR: self._setxattr,
            Op.REMOVEXATTR: self._removexattr,
            Op.WRITE: self._write,
            Op.FALLOCATE: self._fallocate,
            Op.FSYNC: self._fsync,
            Op.FSYNCDIR: self._fsync,
        }

    async def _mknod(self, request: Request) -> Buffer:
        mode, rdev, umask = request.fields(protocol.MKNOD_IN)
        name, _ = request.strings(1, protocol.MKNOD_IN)
        return await self._make(request, name, NewFile(mode, request.uid, request.gid, rdev), umask)

    async def _mkdir(self, request: Request) -> Buffer:
        mode, umask = request.fields(protocol.MKDIR_IN)
        name, _ = request.strings(1, protocol.MKDIR_IN)
        new = NewFile(stat.S_IFDIR | mode, request.uid, request.gid)
        return await self._make(request, name, new, umask)

    async def _symlink(self, request: Request) -> Buffer:
        name, target, _ = request.strings(2)
        new = NewFile(stat.S_IFLNK | 0o777, request.uid, request.gid, target=target)
        return await self._make(request, name, new, 0)

    async def _make(self, request: Request, name: bytes, new: NewFile, umask: int) -> Buffer:
        default_acl = (await self._filesystem.xattrs(request.ino)).get(posix.DEFAULT_ACL)
        posix.inherit(new, umask, await self._filesystem.attributes(request.ino), default_acl)
        return self._references.entry(await self._filesystem.make(request.ino, checked(name), new))

    async def _link(self, request: Request) -> Buffer:
        (ino,) = request.fields(protocol.NUMBER_IN)
        name, _ = request.strings(1, protocol.NUMBER_IN)
        return self._references.entry(await self._filesystem.link(ino, request.ino, checked(name)))

    async def _remove(self, request: Request) -> Buffer:
        remove = self._filesystem.rmdir if request.opcode == Op.RMDIR else self._filesystem.unlink
        await remove(request.ino, request.strings(1)[0])
        return b""

    async def _rename(self, request: Request) -> Buffer:
        layout = protocol.RENAME2_IN if request.opcode == Op.RENAME2 else protocol.NUMBER_IN
        folder, flags = (*request.fields(layout), 0)[:2]
        name, new_name, _ = request.strings(2, layout)
        await self._filesystem.rename(request.ino, name, folder, checked(new_name), flags)
        return b""

    async def _setattr(self, request: Request) -> Buffer:
        valid, size, atime, mtime, a_ns, m_ns, mode, uid, gid = request.fields(protocol.SETATTR_IN)
        changes, old = Changes(), await self._filesystem.attributes(request.ino)
        if valid & protocol.FATTR_MODE:
            changes.mode = stat.S_IFMT(old.mode) | stat.S_IMODE(mode)
            if acl := (await self._filesystem.xattrs(request.ino)).get(posix.ACCESS_ACL):
                changes.xattrs[posix.ACCESS_ACL] = posix.acl_with_mode(acl, mode)
        # An empty request comes ahead of a write or an fallocate that must clear privileges.
        elif valid & protocol.FATTR_KILL_SUIDGID or not valid & ~protocol.FATTR_OF_OPEN_FILE:
            changes.mode = posix.without_privileges(old.mode)
        if valid & protocol.FATTR_UID:
            changes.uid = uid
        if valid & protocol.FATTR_GID:
            changes.gid = gid
        if valid & protocol.FATTR_SIZE:
            changes.size, changes.mtime_ns = size, time.time_ns()
        if valid & protocol.FATTR_ATIME:
            changes.atime_ns = _moment(atime, a_ns, valid & protocol.FATTR_ATIME_NOW)
        if valid & protocol.FATTR_MTIME:
            changes.mtime_ns = _moment(mtime, m_ns, valid & protocol.FATTR_MTIME_NOW)
        return protocol.attr_out(await self._filesystem.change(request.ino, changes))

    async def _setxattr(self, request: Request) -> Buffer:
        _, flags, fuse_flags = request.fields(protocol.SETXATTR_IN)
        name, value = request.strings(1, protocol.SETXATTR_IN)
        if not name.startswith(_NAMESPACES):
            raise failure(errno.EOPNOTSUPP)
        exists = name in await self._filesystem.xattrs(request.ino)
        if flags & (os.XATTR_CREATE if exists else os.XATTR_REPLACE):
            raise failure(errno.EEXIST if exists else errno.ENODATA)
        changes = Changes(xattrs={name: value})
        if name == posix.ACCESS_ACL:
            mode = (await self._filesystem.attributes(request.ino)).mode
            clear = bool(fuse_flags & protocol.SETXATTR_ACL_KILL_SGID)
            changes = posix.setting_acl(value, mode, clear_setgid=clear)
        await self._filesystem.change(request.ino, changes)
        return b""

    async def _removexattr(self, request: Request) -> Buffer:
        name, _ = request.strings(1)
        if name in await self._filesystem.xattrs(request.ino):
            await self._filesystem.change(request.ino, Changes(xattrs={name: None}))
        elif name not in (posix.ACCESS_ACL, posix.DEFAULT_ACL):
            raise failure(errno.ENODATA)
        return b""

    async def _write(self, request: Request) -> Buffer:
        offset, length, flags = request.fields(protocol.IO_IN)
        if flags & protocol.WRITE_KILL_SUIDGID:
            await self._clear_privileges(request.ino)
        await self._filesystem.write(request.ino, offset, request.data(length, protocol.IO_IN))
        return protocol.SIZE_OUT.pack(length)

    async def _clear_privileges(self, ino: int) -> None:
        mode = (await self._filesystem.attributes(ino)).mode
        if (plain := posix.without_privileges(mode)) != mode:
            await self._filesystem.change(ino, Changes(mode=plain))
            if self._filesystem.notices is not None:
                self._filesystem.notices.invalidate_inode(ino)

    async def _fallocate(self, request: Request) -> Buffer:
        offset, length, mode = request.fields(protocol.FALLOCATE_IN)
        await self._filesystem.fallocate(request.ino, mode, offset, length)
        return b""

    async def _fsync(self, request: Request) -> Buffer:
        (flags,) = request.fields(protocol.FSYNC_IN)
        await self._filesystem.fsync(request.ino, data_only=bool(flags & protocol.FSYNC_FDATASYNC))
        return b""
