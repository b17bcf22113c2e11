"""Following an export through its restarts, for as long as that tells the kernel no lie.

Invariants:

- A connection is given out only if it leads to the export that is being watched: that export
  answers on its control socket both before and after the connection is made.
- The watch moves to a new export only after the old one's last word has been read, and only if
  that shows that no acknowledged write was lost and that nobody else has written since.
"""

import socket
from contextlib import closing
from pathlib import Path

from bassline.common.errors import FencedError, InvalidError, LinkError
from bassline.initiator.host.attach.endpoint import Endpoint, Watch, negotiate


class Succession:
    def __init__(self, endpoint: Endpoint, control: Path) -> None:
        self._endpoint, self._control = endpoint, control
        self.watch = Watch(control, endpoint.name)
        if not endpoint.is_served_at(uri := self.watch.latest.uri):
            self.close()
            raise InvalidError(f"{control} belongs to the export at {uri}, not to {endpoint}")

    def confirm(self) -> None:
        """Raises LinkError unless the export that is being watched is still there."""
        with closing(Watch(self._control, self._endpoint.name)) as now:
            if now.latest.run != self.watch.latest.run:
                raise LinkError(f"the export at {self._endpoint} is restarting")

    def reconnect(self) -> socket.socket:
        """Raises LinkError for "not yet", and FencedError for "never"."""
        self.watch.catch_up()
        if self.watch.ended:
            if not (self.watch.latest.durable or self.watch.latest.ring):
                raise FencedError(
                    "the export ended without a flush, so writes that it acknowledged may be lost"
                )
            successor = Watch(self._control, self._endpoint.name)
            objection = self.watch.latest.objection_to(successor.latest)
            if not self._endpoint.is_served_at(successor.latest.uri):
                objection = f"the new export is at {successor.latest.uri}"
            if objection is not None:
                successor.close()
                raise FencedError(objection)
            self.watch.close()
            self.watch = successor
        connection, _ = negotiate(self._endpoint)
        try:
            self.confirm()
        except LinkError:
            connection.close()
            raise
        return connection

    def close(self) -> None:
        self.watch.close()
