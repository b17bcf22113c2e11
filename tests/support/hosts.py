"""`bassline serve` as a child process, and systemd's part in socket activation."""

import socket
import sys
from contextlib import closing

from bassline.initiator.host.control import ask_export
from tests.support.lab import PATIENCE
from tests.support.rawnbd import LIST, RawClient

# Moves the descriptors in its first argument to 3 and up, and becomes the command that follows.
_ACTIVATE = """import fcntl, os, sys
high = [fcntl.fcntl(int(fd), fcntl.F_DUPFD_CLOEXEC, 500) for fd in sys.argv[1].split()]
for number, fd in enumerate(high, 3):
    os.dup2(fd, number)
os.environ.update(LISTEN_PID=str(os.getpid()), LISTEN_FDS=str(len(high)))
os.execvp(sys.argv[2], sys.argv[2:])
"""


def activator(lab, *paths):
    """Listens on these paths until the test ends. Gives a lab.start() that passes them on."""
    fds = []
    for path in paths:
        (listener := lab.enter_context(socket.socket(socket.AF_UNIX))).bind(str(path))
        listener.listen()
        fds.append(listener.fileno())
    prefix = sys.executable, "-c", _ACTIVATE, " ".join(map(str, fds))
    return lambda *argv, **options: lab.start(*prefix, *argv, pass_fds=fds, **options)


class Host:
    """Daemons that follow each other on the same sockets and state. `.daemon` is the last."""

    def __init__(self, lab, *arguments):
        self.lab, self.socket, self.control = lab, lab.socket_path(), lab.socket_path()
        self.state = lab.dir / f"state{self.socket.stem}"
        sockets = "--socket", self.socket, "--control", self.control
        self.argv = "bassline", "serve", *sockets, "--state", self.state, *arguments

    def start(self):
        self.daemon = self.lab.start(*self.argv)
        return self

    def ask(self, command, **fields):
        return ask_export(self.control, command, patience=PATIENCE, **fields)

    def add(self, name, source, **fields):
        return self.ask("add", name=name, source=str(source), **fields)

    def disks(self):
        return {disk["name"]: disk for disk in self.ask("list")["disks"]}

    def dial(self, path=None):
        return self.lab.enter_context(closing(RawClient(path or self.socket))).greet()

    def client(self, name, path=None):
        return self.dial(path).go(name.encode())

    def listed(self, path=None):
        with closing(self.dial(path)) as client:
            return [data[4:].decode() for _, data in client.negotiate(LIST)[:-1]]
