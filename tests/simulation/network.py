"""TCP in memory: bytes arrive in order, in any pieces, late, damaged or never."""

import asyncio
import math
from collections import deque

_HIGH_WATER = 64 * 1024


class End(asyncio.Transport):
    """One end of a connection, with the bytes that are on their way from it to `peer`."""

    def __init__(self, network, protocol, port):
        super().__init__({"peername": ("127.0.0.1", port)})
        self.protocol, self.peer = protocol, None
        self.delivered = 0
        self._network, self._loop = network, asyncio.get_running_loop()
        self._pieces = deque()  # None is the end of the stream
        self._queued = 0
        self._trap = None
        self._held_until = 0
        self._due = self._closing = self._paused = self._congested = False

    # Faults.

    def after(self, count, action):
        """Calls `action` when exactly `count` more bytes have reached the peer."""
        self._trap = self.delivered + count, action

    def hold(self, seconds=math.inf):
        """Delivers nothing for a while, not even the news that this end has closed."""
        self._held_until = self._loop.time() + seconds
        if seconds < math.inf:
            self._loop.call_later(seconds + 1e-6, self._schedule)

    def damage(self):
        """Flips one bit of the next byte."""
        piece = self._pieces[0]
        self._pieces[0] = bytes([piece[0] ^ 1 << self._network.rng.randrange(8)]) + piece[1:]

    def reset(self):
        """Tells this end that the connection is gone. What it had sent is still on its way."""
        self._close(ConnectionResetError(104, "Connection reset by peer"))

    def cut(self):
        """Both ends learn of it at once, and nothing more arrives."""
        self.reset()
        self.peer.reset()

    def silence(self):
        """Neither end learns of it, and nothing more arrives."""
        self.hold()
        self.peer.hold()

    # The transport.

    def writelines(self, parts):
        if not self._closing:
            self._pieces.append(data := b"".join(parts))
            self._queued += len(data)
            self._schedule()
            if self._queued > _HIGH_WATER and not self._congested:
                self._congested = True
                self.protocol.pause_writing()

    def get_write_buffer_size(self):
        return self._queued

    def is_closing(self):
        return self._closing

    def pause_reading(self):
        self._paused = True

    def resume_reading(self):
        self._paused = False
        self.peer._schedule()

    def close(self):
        self._close(None)

    def abort(self):
        self._close(None)

    def _close(self, error):
        if not self._closing:
            self._closing = True
            self._pieces.append(None)
            self._schedule()
            self._loop.call_soon(self.protocol.connection_lost, error)

    def _schedule(self):
        if self._pieces and not self._due:
            self._due = True
            self._loop.call_later(self._network.delay(), self._deliver)

    def _deliver(self):
        self._due = False
        peer, rng = self.peer, self._network.rng
        while self._pieces and not (peer._closing or peer._paused):
            if self._loop.time() < self._held_until:
                break
            if (piece := self._pieces[0]) is None:
                peer.close()
            elif self._trap is not None and self._trap[0] == self.delivered:
                action, self._trap = self._trap[1], None
                action()
            elif rng.random() < 0.1:
                self._hand_over(rng.randint(1, len(piece)))
                self._schedule()
                break
            else:
                self._hand_over(len(piece))
        if self._congested and self._queued <= _HIGH_WATER // 4 and not self._closing:
            self._congested = False
            self.protocol.resume_writing()

    def _hand_over(self, count):
        space, piece = self.peer.protocol.get_buffer(-1), self._pieces.popleft()
        count = min(count, len(space), self._trap[0] - self.delivered if self._trap else count)
        space[:count] = piece[:count]
        if count < len(piece):
            self._pieces.appendleft(piece[count:])
        self.delivered += count
        self._queued -= count
        self.peer.protocol.buffer_updated(count)


class Network:
    def __init__(self, rng):
        self.rng = rng
        self.latency = 0.001
        self.accept = None
        """Makes the target's protocol, while it is listening."""
        self.barred = set()
        """Names of the target under which it cannot be reached."""
        self.others = {}
        """By name, further targets: what makes the protocol of each."""
        self.ends = []
        """The initiator's end of every connection so far."""
        self.on_connect = lambda end: None

    def delay(self):
        return self.latency * self.rng.choice([0.1, 1, 1, 1, 5]) * self.rng.random()

    async def connect(self, make_protocol, host):
        await asyncio.sleep(self.delay())
        if (accept := self.others.get(host, self.accept)) is None or host in self.barred:
            raise ConnectionRefusedError(111, "Connection refused")
        near = End(self, make_protocol(), 13260)
        far = End(self, accept(), 40000 + len(self.ends))
        near.peer, far.peer = far, near
        self.ends.append(near)
        far.protocol.connection_made(far)
        near.protocol.connection_made(near)
        self.on_connect(near)
        return near, near.protocol
