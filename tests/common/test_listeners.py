import socket
import stat

import pytest

from bassline.common.errors import BusyError
from bassline.common.listeners import bound_unix


def test_a_socket_is_private_replaces_a_dead_one_and_is_removed(lab):
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind(bytes(path := lab.socket_path()))
    with bound_unix(path):
        assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert not path.exists()


@pytest.mark.parametrize("listening", [False, True])
def test_a_live_server_keeps_its_socket_even_while_it_starts(lab, listening):
    with bound_unix(path := lab.socket_path()) as first:
        if listening:
            first.listen()
        with pytest.raises(BusyError), bound_unix(path):
            pass
        assert path.exists()
