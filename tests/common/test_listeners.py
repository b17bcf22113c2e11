import signal
import socket
import stat
import tempfile
from pathlib import Path

import pytest

from bassline.common.errors import BusyError
from bassline.common.listeners import MAX_SOCKET_PATH, bound_unix
from bassline.initiator.host.control import ask_export
from tests.support.lab import eventually
from tests.support.programs import run


def test_a_socket_is_private_replaces_a_dead_one_and_is_removed(lab):
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind(bytes(path := lab.socket_path()))
    with bound_unix(path) as listener:
        assert not path.exists()
        listener.publish()
        assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert not path.exists()


@pytest.mark.parametrize("listening", [False, True])
def test_a_live_server_keeps_its_socket_even_while_it_starts(lab, listening):
    with bound_unix(path := lab.socket_path()) as first:
        if listening:
            first.listen()
            first.publish()
        with pytest.raises(BusyError), bound_unix(path):
            pass
        assert first.path.exists()
    assert not any(path.parent.iterdir())


@pytest.mark.parametrize("name", ["s", "s" * 85])
def test_the_longest_path_works(name):
    with tempfile.TemporaryDirectory(dir="/tmp") as top:
        (folder := Path(top, "f" * (MAX_SOCKET_PATH - len(top) - len(name) - 2))).mkdir()
        with bound_unix(folder / name) as listener, socket.socket(socket.AF_UNIX) as client:
            listener.listen()
            listener.publish()
            client.connect(bytes(folder / name))


def test_an_export_s_sockets_appear_only_when_it_serves(lab):
    lab.volume("v", 4096)
    target, nbd, control = lab.target(), lab.socket_path(), lab.socket_path()
    target.signal(signal.SIGSTOP)
    argv = "bassline", "export", target.uri("v"), "--socket", nbd, "--control", control
    export = lab.spawn(*argv)
    eventually(lambda: len(list(nbd.parent.glob(".*~"))) == 2)
    export.kill()
    assert not any(map(Path.exists, (nbd, control)))
    lab.spawn(*argv)
    target.signal(signal.SIGCONT)
    eventually(nbd.exists)
    assert ask_export(control, "status")["state"] == "connected"
    assert run("nbdinfo", "--size", f"nbd+unix:///?socket={nbd}") == "4096\n"
    assert not any(nbd.parent.glob(".*~"))
