"""A large payload wakes its receiver once, on real sockets."""

import asyncio
import socket

import pytest

from bassline.common.limits import KIB, MIB
from bassline.common.wire.frames import Codec, Frame, Op
from bassline.common.wire.link import Link
from bassline.common.wire.login import Terms

PAYLOAD = bytes(range(256)) * (MIB // 256)
FRAME = Codec().header(Frame(Op.WRITE, payload=PAYLOAD), 1) + PAYLOAD


class Receiver(Link):
    def __init__(self):
        super().__init__(patience=1000)
        self.frames, self._news = asyncio.Queue(), asyncio.Event()

    def parse(self):
        while (frame := self.codec.decode(self.inbox)) is not None:
            self.frames.put_nowait(frame)
        return True

    def buffer_updated(self, nbytes):
        super().buffer_updated(nbytes)
        self._news.set()

    def push(self):
        super().push()
        self._news.set()

    def ended(self, failure):
        super().ended(failure)
        self.frames.put_nowait(None)

    async def has(self, count):
        while self.bytes_received < count:
            self._news.clear()
            await self._news.wait()

    async def keeps_alive(self):
        sent = self.bytes_sent
        while self.bytes_sent == sent:
            self._news.clear()
            await self._news.wait()

    @property
    def threshold(self):
        handle = self.transport.get_extra_info("socket")
        return handle.getsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT)


@pytest.fixture
async def connect():
    ends = []

    async def connect(keepalive_ms):
        with socket.create_server(("127.0.0.1", 0)) as listener:
            _, sender = await asyncio.open_connection(*listener.getsockname())
            loop, accepted = asyncio.get_running_loop(), listener.accept()[0]
        transport, receiver = await loop.connect_accepted_socket(Receiver, accepted)
        receiver.begin(Terms(keepalive_ms=keepalive_ms))
        ends.extend((sender, transport))
        sender.write(FRAME[:KIB])
        await receiver.has(KIB)
        return sender, receiver

    yield connect
    for end in ends:
        end.close()


async def test_the_threshold_is_the_rest_of_the_payload_and_then_one_byte_again(connect):
    sender, receiver = await connect(keepalive_ms=60_000)
    assert receiver.threshold == len(FRAME) - KIB
    sender.write(FRAME[KIB:])
    assert (await receiver.frames.get()).payload == PAYLOAD
    assert receiver.threshold == 1


async def test_a_trickle_is_heard_but_dated_no_later_than_it_can_have_come(connect):
    sender, receiver = await connect(keepalive_ms=50)
    sent_at = receiver.loop.time()
    sender.write(FRAME[KIB : 2 * KIB])
    await receiver.has(2 * KIB)
    assert receiver.heard_at <= sent_at
    sender.write(FRAME[2 * KIB : 3 * KIB])
    await receiver.has(3 * KIB)
    assert receiver.heard_at >= sent_at


async def test_bytes_that_end_a_silence_are_not_dated_before_it(connect):
    sender, receiver = await connect(keepalive_ms=50)
    for _ in range(3):
        await receiver.keeps_alive()
    sent_at = receiver.loop.time()
    sender.write(FRAME[KIB : 2 * KIB])
    await receiver.has(2 * KIB)
    assert receiver.heard_at >= sent_at


async def test_the_end_of_the_connection_is_noticed_in_the_middle_of_a_payload(connect):
    sender, receiver = await connect(keepalive_ms=60_000)
    sender.close()
    assert await asyncio.wait_for(receiver.frames.get(), 20) is None
