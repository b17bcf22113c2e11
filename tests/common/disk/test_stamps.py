import stat
import time
from types import SimpleNamespace

from bassline.common.disk.stamps import stamp_of

SECOND = 10**9


def status(changed, kind=stat.S_IFREG):
    return SimpleNamespace(st_mode=kind, st_ino=1, st_size=2, st_mtime_ns=3, st_ctime_ns=changed)


def test_there_is_no_stamp_where_a_change_could_hide():
    second = time.time_ns() // SECOND * SECOND
    assert stamp_of(status(second)) is None
    assert stamp_of(status(second + 60 * SECOND + 1)) is None
    assert stamp_of(status(1, stat.S_IFBLK)) is None
    assert stamp_of(status(second - 3 * SECOND))


def test_a_stamp_is_given_only_after_the_tick_of_the_last_change():
    assert stamp_of(status(changed := time.time_ns() | 1))
    assert time.clock_gettime_ns(5) > changed
