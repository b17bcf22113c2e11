"""Linux's own nbd driver and nbd-client, under ext4."""

import hashlib
import json

import pytest

from tests.interop.guest import Guest
from tests.support.programs import require_root, run

pytestmark = pytest.mark.timeout(400)

FILL = "for n in {}; do head -c 300000 /dev/urandom | tee /tmp/f$n > /mnt/f$n; done"
DROP_CACHES = "echo 3 > /proc/sys/vm/drop_caches"


def serve_ext4(lab, guest, port=0):
    if not (image := lab.pool / "disk").exists():
        run("mke2fs", "-q", "-t", "ext4", image, "32M")
    argv = "bassline-target", "serve", lab.pool, "--listen", f"127.0.0.1:{port}"
    target = lab.start(*guest.inside, *argv)
    return target, int(target.wait_for_log(r"listening on \S+:(\d+)")[1])


def check_ext4(lab, guest):
    """The pool's file is a clean ext4, with the files that the guest kept a copy of."""
    run("e2fsck", "-fn", lab.pool / "disk")
    (files := lab.dir / "files").mkdir()
    run("debugfs", "-R", f"rdump / {files}", lab.pool / "disk")
    expected = dict(line.split()[::-1] for line in guest.run("cd /tmp; md5sum f*").splitlines())
    assert {f.name: hashlib.md5(f.read_bytes()).hexdigest() for f in files.glob("f*")} == expected
    assert "I/O error" not in guest.run("dmesg")


def test_ext4_on_nbd_client_outlives_a_killed_target(lab):
    require_root()
    guest = Guest(lab)
    target, port = serve_ext4(lab, guest)
    source = f"bass://127.0.0.1:{port}/disk"
    export = lab.start(*guest.inside, "bassline", "export", source, "--listen", "127.0.0.1:10809")
    guest.load_nbd()
    guest.run(f"nbd-client {guest.HOST} 10809 /dev/nbd0 -N disk -b 512 && mount /dev/nbd0 /mnt")
    guest.run(FILL.format("1 2 3 4") + "; sync")
    guest.run(FILL.format("5 6 7 8 9 10 11") + "; dd if=/tmp/f8 of=/mnt/f8 bs=64k oflag=direct")
    guest.run("head -c 300000 /dev/urandom > /tmp/f12")
    target.kill()
    # From here on, whatever touches /mnt must be in the background. Even creating a file can wait
    # for the target, behind a flush that one of ext4's own threads has begun.
    guest.run("dd if=/tmp/f12 of=/mnt/f12 bs=64k conv=fsync & syncing=$!")
    guest.until("grep -q '^State:.D' /proc/$syncing/status")  # `inflight` leaves flushes out
    target, _ = serve_ext4(lab, guest, port)
    guest.run("wait $syncing && umount /mnt && nbd-client -d /dev/nbd0")
    assert "is back" in export.log
    export.kill()  # unmounting has flushed, so the export has nothing left to give
    target.kill()
    check_ext4(lab, guest)


def test_an_attached_disk_outlives_its_export_only_when_nothing_was_lost(lab):
    """Three stories in one guest, which is slow to start."""
    require_root()
    guest = Guest(lab, with_bassline=True)
    _, port = serve_ext4(lab, guest)
    source = f"bass://{guest.HOST}:{port}/disk"
    guest.load_nbd()

    restart_cleanly_then_grow_and_detach(guest, source)
    assert (lab.pool / "disk").read_bytes()[40 << 20 :].startswith(b"unflushed")
    kill_a_write_through_export_with_a_request_in_flight(guest, source)
    check_ext4(lab, guest)
    kill_a_write_back_export(guest)


def export_of(disk):
    return f"$(cat /proc/{disk['pid']}/task/{disk['pid']}/children)"


def restart_cleanly_then_grow_and_detach(guest, source):
    disk = json.loads(guest.run(f"bassline attach {source} --json"))
    assert (disk["device"], disk["size"]) == ("/dev/nbd0", 32 << 20)
    assert guest.run("blockdev --getss /dev/nbd0") == "512"
    guest.run("mount /dev/nbd0 /mnt && " + FILL.format("1 2 3"))
    assert "mounted on /mnt" in guest.refused("bassline detach /dev/nbd0")

    guest.run(f"dd if=/tmp/f3 of=/mnt/f3 bs=64k oflag=direct && kill -TERM {export_of(disk)}")
    guest.until(f"grep -q 'lost its export' {disk['log']}")
    guest.run(FILL.format("4 5 6") + f"; sync /mnt/f4 && {DROP_CACHES} && cmp /tmp/f3 /mnt/f3")

    guest.run(f"bassline volume resize 48M --control {disk['control']}")
    guest.until(f"[ $(blockdev --getsize64 /dev/nbd0) = {48 << 20} ]")
    guest.run("umount /mnt && printf unflushed | dd of=/dev/nbd0 bs=1M seek=40")
    guest.run(f"export={export_of(disk)}; bassline detach nbd0")
    guest.run("[ ! -e /sys/block/nbd0/pid ] && [ ! -e /proc/$((export)) ]")


def kill_a_write_through_export_with_a_request_in_flight(guest, source):
    export = (
        f"bassline export {source} --cache writethrough --socket /run/nbd --control /run/control "
        ">/run/export.log 2>&1 & export=$!"
    )
    guest.run(export)
    guest.until("grep -qs exporting /run/export.log")
    guest.run("bassline attach /run/nbd --control /run/control --foreground >/run/log 2>&1 & k=$!")
    guest.until("grep -qs attached /run/log")
    guest.run("mount /dev/nbd0 /mnt && " + FILL.format("7 8 9"))
    guest.run("kill -STOP $export; sync /mnt/f7 & syncing=$!")
    guest.until("grep -q '[1-9]' /sys/block/nbd0/inflight")
    guest.run(f"kill -KILL $export; wait $export; {export}")
    guest.run("wait $syncing && kill -TERM $k")
    guest.until("grep -q 'waiting to detach: /dev/nbd0 is mounted' /run/log")
    guest.run("umount /mnt && wait $k && [ ! -e /sys/block/nbd0/pid ]")


def kill_a_write_back_export(guest):
    guest.run("head -c 1000100 /dev/zero > /tmp/odd.img")
    warning, facts = guest.run("bassline attach /tmp/odd.img /dev/nbd20 --json").split("\n", 1)
    assert "cannot reach the last 164 bytes" in warning
    disk = json.loads(facts)
    guest.run("exec 7</dev/nbd20; dd if=/tmp/f1 of=/dev/nbd20 bs=4k count=1 oflag=direct")
    guest.run(f"kill -KILL {export_of(disk)}; sync /dev/nbd20")
    guest.run("cmp -n 4096 /tmp/f1 /tmp/odd.img && grep -q 'killed export had left' " + disk["log"])
    guest.run("dd if=/tmp/f2 of=/dev/nbd20 bs=4k count=1 oflag=direct")
    guest.run(f"rm /dev/shm/bassline-0/*.ring; kill -KILL {export_of(disk)}")
    assert "Input/output error" in guest.refused("sync /dev/nbd20")
    guest.until(f"grep -q 'has failed: the new export has not replayed' {disk['log']}")
