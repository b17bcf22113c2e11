"""A link with a round trip and a rate limit, which needs neither root nor netem."""

import socket
import statistics
import threading
import time
from pathlib import Path

from bassline.common.limits import MIB
from bench.rig import Rig, execute, free_port

_PINGS = 100
_BULK = 16 * MIB


class Link:
    """`round_trip_us` and `mbit_s` are what it was measured to give."""

    def __init__(self, rig: Rig, round_trip_us: int = 1000, mbit_s: int = 1000) -> None:
        self._rig, self._relay = rig, rig.dir / "relay"
        execute("cc", "-O2", "-pthread", "-o", self._relay, Path(__file__).with_name("relay.c"))
        self._delay_us, self._rate = round_trip_us // 2, mbit_s * 10**6
        # Waking the relay and the two ends takes time too, which comes off the delay.
        excess = self._probe()[0] - round_trip_us
        self._delay_us = max(0, self._delay_us - round(excess / 2))
        self.round_trip_us, self.mbit_s = self._probe()

    def to(self, port: int) -> int:
        """Gives a port that leads to `port` over the link."""
        near = free_port()
        self._rig.start(self._relay, near, port, self._delay_us, self._rate, on=near)
        return near

    def _probe(self) -> tuple[float, float]:
        with (
            socket.create_server(("127.0.0.1", 0)) as server,
            socket.create_connection(("127.0.0.1", self.to(server.getsockname()[1]))) as near,
            server.accept()[0] as far,
        ):
            trips = []
            for _ in range(_PINGS):
                start = time.perf_counter()
                near.send(b"?")
                far.send(far.recv(1))
                near.recv(1)
                trips.append(time.perf_counter() - start)
            sender = threading.Thread(target=near.sendall, args=[bytes(_BULK)])
            room = bytearray(_BULK)
            start = time.perf_counter()
            sender.start()
            received = far.recv_into(room, _BULK, socket.MSG_WAITALL)
            seconds = time.perf_counter() - start
            sender.join()
        return statistics.median(trips) * 1e6, received * 8 / seconds / 1e6
