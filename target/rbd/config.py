"""Which pool to serve, how librados is set up for it, and why a cluster would not have us."""

import errno
import os
import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from bassline.common.errors import (
    BasslineError,
    DeniedError,
    InvalidError,
    NotFoundError,
    StorageError,
    quoted,
    trying_to,
)
from bassline.common.limits import MIB
from bassline.common.textfile import read_small_file
from bassline.target.rbd.library import Option, ceph, checked, ffi, text, to_c

CONNECT_SECONDS = 6
_USUAL_FILE = "/etc/ceph/ceph.conf"
_QUOTED_OR_COMMENT = re.compile(rb"""'[^']*'|"[^"]*"|[#;].*""")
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


def is_unsafe(option: Option) -> bool:
    """Whether an image or its pool gives an essential setting another value, in any spelling."""

    def meaning(value: str) -> str | int:
        word = value.strip().lower()
        if word.isdecimal():
            return int(word) if ESSENTIAL[option.name].isdecimal() else bool(int(word))
        return {"true": True, "false": False}.get(word, word)

    overrides = option.source != "config" and option.name in ESSENTIAL
    return overrides and meaning(option.value) != meaning(ESSENTIAL[option.name])


def connect(cluster: Any, config: Config) -> None:
    with ExitStack() as copies:
        _configure(cluster, config, copies)
        keyring = str(config.keyring or setting(cluster, "keyring"))
        if found := [config.keyring] if config.keyring else _readable(keyring):
            _set(cluster, {"keyring": _tidied(found[0], copies)})  # which Ceph parses at once
        if (result := ceph().rados_connect(cluster)) < 0:
            raise _explain_refusal(cluster, config, keyring, -result)


def _configure(cluster: Any, config: Config, copies: ExitStack) -> None:
    asked_for = os.environ.get("CEPH_ARGS", "").replace("-", "_")
    _set(cluster, {option: off for option, off in _QUIET.items() if option not in asked_for})
    file = config.file or os.environ.get("CEPH_CONF")
    with trying_to(f"read Ceph's configuration {file or 'in /etc/ceph'}"):
        if config.file is not None:
            config.file.open("rb").close()  # librados takes a folder for a syntax error
        found = _readable(str(file or _USUAL_FILE))
        path = _tidied(found[0], copies) if found else file
        result = ceph().rados_conf_read_file(cluster, os.fsencode(path) if path else ffi.NULL)
        if result == -errno.EINVAL:
            raise InvalidError(f"{file or 'ceph.conf'} is not a Ceph configuration file")
        if file or result != -errno.ENOENT:
            checked(result)
    ceph().rados_conf_parse_env(cluster, ffi.NULL)
    if result and not setting(cluster, "mon_host"):
        raise NotFoundError(f"there is no {_USUAL_FILE}; give --ceph-conf or set CEPH_CONF")
    if config.keyring is not None:
        with trying_to(f"read the keyring {config.keyring}"):
            config.keyring.open("rb").close()
        _set(cluster, {"key": "", "keyfile": ""})
    _set(cluster, _FIXED)


def _readable(paths: str) -> list[Path]:
    """Ceph takes a list of files wherever it takes one, and uses the first that it can."""
    files = (Path(path.strip()) for path in paths.split(","))
    return [file for file in files if os.access(file, os.R_OK) and file.is_file()]


def _tidied(path: Path, copies: ExitStack) -> str:
    """The file, or a copy in memory that Ceph's parser can take.

    That parser needs a last line feed, and aborts the process at a byte that is not ASCII, such as
    a byte-order mark, unless it is quoted or in a comment.
    """
    if not path.is_file():  # a pipe can be read only once
        return str(path)
    content = read_small_file(path, MIB).replace("\N{NO-BREAK SPACE}".encode(), b" ")
    lines = [b"" if line.lstrip()[:1] in b"#;" else line for line in content.splitlines()]
    for number, line in enumerate(lines, 1):
        if not _QUOTED_OR_COMMENT.sub(b"", line).isascii():
            raise InvalidError(f"Ceph cannot read line {number} of {path}; quote what is not ASCII")
    if content.isascii() and content.endswith(b"\n") and len(content) == path.stat().st_size:
        return str(path)  # Ceph takes $cluster from the name of its configuration
    copy = copies.enter_context(os.fdopen(os.memfd_create("ceph"), "wb", buffering=0))
    copy.write(b"\n".join([*lines, b""]))
    return f"/proc/self/fd/{copy.fileno()}"


def setting(cluster: Any, option: str) -> str:
    checked(ceph().rados_conf_get(cluster, to_c(option), value := ffi.new("char[8192]"), 8192))
    return text(value)


def _explain_refusal(cluster: Any, config: Config, keyring: str, number: int) -> BasslineError:
    user = f"client.{config.user or 'admin'}"
    cure = "check --ceph-user and --ceph-keyring"
    if number in (errno.EACCES, errno.EPERM, errno.ENOTSUP):
        if not (_readable(keyring) or setting(cluster, "key") or setting(cluster, "keyfile")):
            return DeniedError(f"there is no key for {user}: cannot read {keyring}; {cure}")
        return DeniedError(f"Ceph does not accept the key of {user}; {cure}")
    if number == errno.ETIMEDOUT:
        return unreachable(config)
    if number == errno.EIO and (found := _readable(keyring)):
        return InvalidError(
            f"{found[0]} is not a Ceph keyring; `ceph auth get {quoted(user)}` prints one"
        )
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
