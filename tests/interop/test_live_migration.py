"""QEMU's live migration, with each QEMU on exports of its own."""

import json
import socket

import pytest

from tests.interop.guest import Guest
from tests.support.lab import eventually
from tests.support.migration import make_disks
from tests.support.programs import require_root

pytestmark = pytest.mark.timeout(400)

# Each of four places on each disk is compared with what was last written there, and written anew.
# Nothing is flushed, and the guest's page cache is left out.
WORK = """
for d in a b c; do for s in 0 1 2 3; do head -c 8192 /dev/zero > /tmp/$d$s; done; done;
echo 0 > /tmp/n; : > /tmp/bad;
(n=0; while [ ! -e /tmp/stop ]; do s=$((n % 4)); for d in a b c; do
dd if=/dev/vd$d bs=8k count=1 skip=$((s * 20)) iflag=direct | cmp - /tmp/$d$s || echo $d $n;
head -c 8192 /dev/urandom > /tmp/$d$s;
dd if=/tmp/$d$s of=/dev/vd$d bs=8k seek=$((s * 20)) oflag=direct || echo $d $n;
done; n=$((n + 1)); echo $n > /tmp/m; mv /tmp/m /tmp/n; done > /tmp/bad 2> /dev/null) & worker=$!
""".replace("\n", " ")


class Host:
    """Three migratable exports, and the monitor of the QEMU that was last started on them."""

    def __init__(self, lab, sources, name):
        self._lab = lab
        options = "--migratable", "--name", name, "--ring-dir", lab.dir / name
        self.exports = [lab.export(source, *options) for source in sources]

    def options(self):
        self._monitor, self._channel = self._lab.socket_path(), None
        drives = (f"file={export.uri},format=raw,if=virtio" for export in self.exports)
        pairs = [("-m", "160"), ("-qmp", f"unix:{self._monitor},server=on,wait=off")]
        return [word for pair in pairs + [("-drive", drive) for drive in drives] for word in pair]

    def await_guest(self, guest):
        """Starts a QEMU. Gives its console, and the address to migrate to."""
        address = f"unix:{self._lab.socket_path()}"
        console = guest.start_qemu(*self.options(), "-incoming", "defer")
        self.ask("migrate-incoming", uri=address)
        return console, address

    def ask(self, command, **arguments):
        if self._channel is None:
            link = self._lab.enter_context(socket.socket(socket.AF_UNIX))
            eventually(lambda: not link.connect_ex(str(self._monitor)))
            self._channel = self._lab.enter_context(link.makefile("rw"))
            self.ask("qmp_capabilities")
        print(json.dumps({"execute": command, "arguments": arguments}), file=self._channel)
        self._channel.flush()
        while "return" not in (reply := json.loads(self._channel.readline())):
            assert "error" not in reply, reply
        return reply["return"]

    def await_migration(self, status):
        eventually(lambda: self.ask("query-migrate")["status"] in (status, "failed"))
        assert self.ask("query-migrate")["status"] == status

    def figures(self, key):
        return {export.status()[key] for export in self.exports}


def test_a_guest_that_writes_and_verifies_survives_a_cancelled_move_a_move_and_the_way_back(lab):
    def let_it_work():
        guest.run("goal=$(($(cat /tmp/n) + 5))")
        guest.until("[ $(cat /tmp/n) -ge $goal ]")

    require_root()
    sources = make_disks(lab.target(), "4M")
    here, there = (Host(lab, sources, name) for name in ("here", "there"))
    guest = Guest(lab, *here.options())
    guest.run(WORK)
    let_it_work()

    here.ask("migrate-set-parameters", **{"max-bandwidth": 1000})
    here.ask("migrate", uri=there.await_guest(guest)[1])
    here.await_migration("active")
    here.ask("migrate_cancel")
    here.await_migration("cancelled")
    let_it_work()
    assert there.figures("state") == {"standby"}

    for origin, destination in (here, there), (there, here):
        console, address = destination.await_guest(guest)
        origin.ask("migrate-set-parameters", **{"max-bandwidth": 1 << 30})
        origin.ask("migrate", uri=address)
        origin.await_migration("completed")
        guest.follow(*console)
        let_it_work()
        assert (origin.figures("state"), destination.figures("state")) == (
            {"standby"},
            {"connected"},
        )

    assert guest.run("touch /tmp/stop; wait $worker; cat /tmp/bad") == ""
    assert "I/O error" not in guest.run("dmesg")
    assert here.figures("errors") == there.figures("errors") == {0}
