"""How much a Ceph pool holds, and can still take. It waits for the monitors."""

import json
from typing import Any

from bassline.common.errors import StorageError
from bassline.target.rbd.library import ceph, checked, ffi
from bassline.target.rbd.pool import Pool
from bassline.target.store import Space


def space_of(pool: Pool) -> Space:
    """As `ceph df` has it: after replication, and for all of the pool's namespaces."""
    pool_id = ceph().rados_ioctx_get_id(pool.io)
    for each in _ask(pool, prefix="df").get("pools", ()):
        if each["id"] == pool_id:
            quota = _ask(pool, prefix="osd pool get-quota", pool=each["name"])["quota_max_bytes"]
            return within_quota(each["stats"]["stored"], each["stats"]["max_avail"], quota)
    raise StorageError("Ceph has no figures for the pool's size; see that a ceph-mgr is running")


def within_quota(stored: int, available: int, quota: int) -> Space:
    """A quota of 0 is none."""
    size = min(stored + available, quota) if quota else stored + available
    return Space(size, max(size - stored, 0))


def _ask(pool: Pool, /, **words: str) -> Any:
    lib, command = ceph(), ffi.new("char[]", json.dumps({**words, "format": "json"}).encode())
    answer, length = ffi.new("char **"), ffi.new("size_t *")
    request = lib.rados_ioctx_get_cluster(pool.io), [command], 1, b"", 0
    try:
        checked(lib.rados_mon_command(*request, answer, length, ffi.NULL, ffi.NULL))
        return json.loads(ffi.buffer(answer[0], length[0])[:]) if length[0] else {}
    finally:
        lib.rados_buffer_free(answer[0])
