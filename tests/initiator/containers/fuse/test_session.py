"""A session on a socket that keeps messages apart, as /dev/fuse does, with no kernel behind it."""

import asyncio
import errno
import os
import socket
import struct

import pytest

from bassline.common.errors import NotFoundError
from bassline.common.limits import FUSE_MAX_REQUESTS
from bassline.initiator.containers.fuse.filesystem import Attributes, Filesystem
from bassline.initiator.containers.fuse.protocol import IO_IN, NUMBER_IN, Op
from bassline.initiator.containers.fuse.session import Session

FILE = Attributes(2, 0o100644, 0, 0, 1, 0, 0, 0, 0, 0)


class Stalling(Filesystem):
    writable = True
    parent = children = readlink = xattrs = usage = close = None

    def __init__(self):
        self.gate, self.reads, self.forgotten = asyncio.Event(), 0, []

    async def lookup(self, parent, name):
        return FILE

    async def attributes(self, ino):
        raise NotFoundError("there is no such volume")

    async def read(self, ino, offset, length):
        self.reads += 1
        await self.gate.wait()
        return b"data"

    async def forget(self, ino):
        self.forgotten.append(ino)


class Kernel:
    def __init__(self):
        self.socket, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        self.socket.setblocking(False)
        self.filesystem, self.unique = Stalling(), 0
        theirs.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 20)
        self.session = Session(theirs.detach(), self.filesystem, passthrough=False)

    async def send(self, opcode, body=b""):
        self.unique += 1
        header = struct.pack("=IIQQ8xI4x", 40 + len(body), opcode, self.unique, 2, os.getpid())
        self.socket.send(header + body)
        await asyncio.sleep(0)
        return self.unique

    async def receive(self):
        reply = await asyncio.get_running_loop().sock_recv(self.socket, 4096)
        error, unique = struct.unpack_from("=4xiQ", reply)
        return unique, -error, reply[16:]

    async def ask(self, opcode, body=b""):
        unique = await self.send(opcode, body)
        answered, error, _ = await self.receive()
        assert answered == unique
        return error


@pytest.fixture
async def kernel():
    with (kernel := Kernel()).socket:
        yield kernel
        kernel.session.close()


async def test_a_waiting_request_holds_up_no_other_and_survives_a_harmless_signal(kernel):
    read = await kernel.send(Op.READ, IO_IN.pack(0, 4, 0))
    await kernel.send(Op.INTERRUPT, NUMBER_IN.pack(read))
    assert await kernel.ask(Op.LOOKUP, b"name\0") == 0
    kernel.filesystem.gate.set()
    assert await kernel.receive() == (read, 0, b"data")


async def test_requests_beyond_the_limit_wait_in_the_kernel(kernel):
    sent = {await kernel.send(Op.READ, IO_IN.pack(0, 4, 0)) for _ in range(FUSE_MAX_REQUESTS + 9)}
    assert kernel.filesystem.reads == FUSE_MAX_REQUESTS
    kernel.filesystem.gate.set()
    assert {(await kernel.receive())[0] for _ in sent} == sent


async def test_an_inode_is_forgotten_only_with_its_last_lookup(kernel):
    for _ in range(3):
        await kernel.ask(Op.LOOKUP, b"name\0")
    for count, forgotten in [(2, []), (1, [2])]:
        await kernel.send(Op.FORGET, NUMBER_IN.pack(count))
        assert await kernel.ask(999) == errno.ENOSYS
        assert kernel.filesystem.forgotten == forgotten


async def test_a_missing_volume_does_not_pass_for_a_missing_file(kernel):
    assert await kernel.ask(Op.GETATTR) == errno.EIO


async def test_notices_reach_the_kernel(kernel):
    kernel.filesystem.notices.invalidate_name(1, b"gone")
    assert await kernel.receive() == (0, -3, struct.pack("=QI4x", 1, 4) + b"gone\0")
    await kernel.session.finish()
