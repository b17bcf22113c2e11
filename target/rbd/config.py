"""Which pool to serve, how librados is set up for it, and why a cluster would not have us."""

import errno
import os
from pathlib import Path
from typing import Any, NamedTuple

from bassline.common.errors import (
    BasslineError,
    DeniedError,
    InvalidError,
    NotFoundError,
    StorageError,
    trying_to,
)
from bassline.target.rbd.library import ceph, checked, ffi, text, to_c

CONNECT_SECONDS = 6
# A paused client wakes with writes ready to send, so Ceph's default of an hour is not enough.
BLOCKLIST_SECONDS = 5 * 365 * 24 * 3600

# The store is correct only with these, whatever the configuration says. An image or its pool can
# still override them, and is then not written to.
ESSENTIAL = {
    "rbd_cache": "false",  # an answered change is durable
    "rbd_plugins": "",  # the same, for the persistent cache
    "rbd_non_blocking_aio": "true",
    "rbd_blocklist_on_break_lock": "true",
    "rbd_mtime_update_interval": "0",  # the image's own time then shows other programs' writes
}
_FIXED = {
    **ESSENTIAL,
    "rbd_blocklist_expire_seconds": str(BLOCKLIST_SECONDS),
    "rbd_atime_update_interval": "0",
    "rbd_clone_copy_on_read": "false",
    # It holds writes back in the hope of merging them, which the initiator has already done.
    "rbd_io_scheduler": "none",
    "rbd_disable_zero_copy_writes": "false",  # nobody modifies a buffer that was handed over
    # The store has its own bounds. With these, one stuck volume would hold up the heartbeat.
    "objecter_inflight_ops": "0",
    "objecter_inflight_op_bytes": "0",
    "rados_osd_op_timeout": "0",  # a write that timed out could still land, after a newer one
    "rados_mon_op_timeout": "0",
    "client_mount_timeout": str(CONNECT_SECONDS),
}
_QUIET = {"log_to_stderr": "false", "err_to_stderr": "false", "log_to_file": "false"}


class Config(NamedTuple):
    place: str
    """POOL or POOL/NAMESPACE."""
    file: Path | None = None
    user: str | None = None
    keyring: Path | None = None

    @property
    def pool(self) -> str:
        return self.place.partition("/")[0]

    @property
    def namespace(self) -> str:
        return self.place.partition("/")[2]


def configure(cluster: Any, config: Config) -> None:
    asked_for = os.environ.get("CEPH_ARGS", "").replace("-", "_")
    _set(cluster, {option: off for option, off in _QUIET.items() if option not in asked_for})
    file = config.file or os.environ.get("CEPH_CONF")
    with trying_to(f"read Ceph's configuration {file or 'in /etc/ceph'}"):
        if config.file is not None:
            config.file.open("rb").close()  # librados takes a folder for a syntax error
        result = ceph().rados_conf_read_file(cluster, os.fsencode(file) if file else ffi.NULL)
        if result == -errno.EINVAL:
            raise InvalidError(f"{file or 'ceph.conf'} is not a Ceph configuration file")
        if file or result != -errno.ENOENT:
            checked(result)
    ceph().rados_conf_parse_env(cluster, ffi.NULL)
    if result and not setting(cluster, "mon_host"):
        raise NotFoundError("there is no /etc/ceph/ceph.conf; give --ceph-conf or set CEPH_CONF")
    if config.keyring is not None:
        with trying_to(f"read the keyring {config.keyring}"):
            config.keyring.open("rb").close()
        _set(cluster, {"keyring": str(config.keyring), "key": "", "keyfile": ""})
    _set(cluster, _FIXED)


def setting(cluster: Any, option: str) -> str:
    checked(ceph().rados_conf_get(cluster, to_c(option), value := ffi.new("char[8192]"), 8192))
    return text(value)


def explain_refusal(cluster: Any, config: Config, number: int) -> BasslineError:
    user, keyring = f"client.{config.user or 'admin'}", setting(cluster, "keyring")
    cure = "check --ceph-user and --ceph-keyring"
    if number in (errno.EACCES, errno.EPERM, errno.ENOTSUP):
        readable = [path for path in keyring.split(",") if os.access(path, os.R_OK)]
        if not (readable or setting(cluster, "key") or setting(cluster, "keyfile")):
            return DeniedError(f"there is no key for {user}: cannot read {keyring}; {cure}")
        return DeniedError(f"Ceph does not accept the key of {user}; {cure}")
    if number == errno.ETIMEDOUT:
        return unreachable(config)
    return StorageError(
        f"cannot connect to Ceph: {os.strerror(number)}; "
        f"check mon_host in its configuration, and the keyring {keyring}"
    )


def unreachable(config: Config) -> BasslineError:
    return StorageError(
        f"cannot reach the Ceph pool {config.pool}: it does not answer; "
        "check `ceph status`, mon_host in its configuration, and the user's osd caps"
    )


def _set(cluster: Any, options: dict[str, str]) -> None:
    for option, value in options.items():
        checked(ceph().rados_conf_set(cluster, to_c(option), to_c(value)))
