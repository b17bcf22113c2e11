"""What a handshake needs of a socket, without one."""

from types import SimpleNamespace

from bassline.initiator.host.nbd.listener import Listener


def offering(device):
    """One export, called `disk`."""
    return Listener(only=SimpleNamespace(name=b"disk", device=device, is_open=True))
