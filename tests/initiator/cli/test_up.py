import os
import re
import select
import shlex
import signal
from pathlib import Path

from tests.support import qemu as judge
from tests.support.lab import PATIENCE
from tests.support.libnbd import Client
from tests.support.programs import refused, run


def up(lab, *arguments):
    daemon = lab.start("bassline", "up", *arguments, cwd=lab.dir, start_new_session=True)
    daemon.uri = re.search(r"is served at (\S+)", daemon.log)[1]  # printed before it is ready
    return daemon


def embedded_target(daemon):
    (child,) = Path(f"/proc/{daemon.pid}/task/{daemon.pid}/children").read_text().split()
    return int(child)


def test_it_needs_no_arguments_and_ctrl_c_flushes_and_a_second_run_finds_the_volume(lab):
    first = up(lab)
    with Client(first.uri) as client:
        assert client.size == 10 << 30
        client.write(12345, b"never flushed")
        os.killpg(first.pid, signal.SIGINT)
        assert first.wait() == 0
    folder = lab.dir / "bassline-data"
    assert sorted(os.listdir(folder)) == [".bassline", "disk.img"]
    assert (folder / "disk.img").stat().st_blocks < 100
    with Client(up(lab).uri) as client:
        assert client.read(12345, 13) == b"never flushed"


def test_the_printed_lines_work_whatever_the_folder_is_called(lab):
    daemon = up(lab, "it's a, b&c", "--size", "1M", "--volume", "my disk")
    lines = dict(re.findall(r"^  (\w+) +(.*)$", daemon.log, re.MULTILINE))
    kernel, qemu, status = (shlex.split(lines[key]) for key in ("Kernel", "QEMU", "Status"))

    headless = "-S", "-nodefaults", "-display", "none", "-monitor", "stdio"
    run(*qemu, *headless, input='qemu-io virtio0 "write -P 7 0 512"\nquit\n')
    socket, name = kernel[kernel.index("-unix") + 1], kernel[kernel.index("-N") + 1]
    named = f"driver=nbd,path={socket.replace(',', ',,')},export={name}"
    run("qemu-io", "--image-opts", named, "-c", "read -P 7 0 1")
    lab.spawn(*status).wait_for_log(r"state +connected")


def test_a_folder_too_deep_for_a_socket_works(lab):
    with Client(up(lab, "deep" * 30, "--size", "1M").uri) as client:
        assert client.size == 1 << 20


def test_the_embedded_target_is_restarted_if_it_crashes_and_dies_with_its_parent(lab):
    model = lab.volume("only.img", 1 << 16)
    daemon = up(lab, lab.pool, "--cache", "none")
    with Client(daemon.uri) as client:
        client.write(0, b"before")
        os.kill(embedded_target(daemon), signal.SIGKILL)
        client.write(6, b"after")
        client.flush()
    assert (lab.pool / "only.img").read_bytes() == b"beforeafter" + model[11:]
    assert "starting it again" in daemon.log

    death = os.pidfd_open(embedded_target(daemon))
    lab.callback(os.close, death)
    daemon.kill()
    assert select.select([death], [], [], PATIENCE)[0]
    with Client(up(lab, lab.pool).uri) as client:  # over the sockets that were left behind
        assert client.read(0, 11) == b"beforeafter"


def test_a_second_run_beside_the_first_is_refused_and_harms_nothing(lab):
    daemon = up(lab, "--size", "1M")
    assert "another server is listening" in refused("bassline", "up", cwd=lab.dir)
    with Client(daemon.uri) as client:
        client.write(0, b"x")
        client.flush()


def test_it_does_not_guess_among_several_volumes(lab):
    lab.volume("a.img", 1)
    lab.volume("b.img", 1)
    assert "--volume a.img" in refused("bassline", "up", lab.pool)


def test_it_does_not_write_to_what_may_lie_under_an_overlay(lab):
    lab.volume("disk.img", 1)
    lab.volume("web.bcow", 1)
    assert "its top layer" in refused("bassline", "up", lab.pool)


def test_a_qcow2_volume_is_made_and_served_as_the_guest_s_disk(lab):
    daemon = up(lab, lab.pool, "--volume", "top.qcow2", "--size", "1M")
    with Client(daemon.uri) as client:
        client.write(0, b"x")
    assert daemon.stop() == 0
    assert judge.content(lab.pool / "top.qcow2") == b"x".ljust(1 << 20, b"\0")
    lab.volume("disk.img", 1)
    assert "its top layer" in refused("bassline", "up", lab.pool)
