"""One client's connection to a pool, and the calls that need no open image.

Every method waits for the cluster, so it runs on a thread, and fails with an OSError.
"""

import errno
import json
import os
from contextlib import suppress
from typing import NamedTuple

from bassline.common.errors import BusyError, DeniedError, InvalidError, NotFoundError, quoted
from bassline.target.rbd.config import BLOCKLIST_SECONDS, Config, connect, setting
from bassline.target.rbd.library import ceph, checked, ffi, from_c, list_options, text, to_c

EXCLUSIVE_LOCK = 1 << 2
_OPTION_FORMAT, _OPTION_FEATURES_SET = 0, 8
_MAY_RENEW = _EQUAL = 1
NO_SNAPSHOT = (1 << 64) - 2
_SMALL_OBJECT = 32768
_PROBE = b"bassline_room"
_MAX_MAPPED_OBJECTS = 256_000_000
_ORDERS = range(12, 26)


class Lock(NamedTuple):
    """A lock of Ceph's `lock` class. It binds only those who ask for it."""

    object: str
    name: str


class Locker(NamedTuple):
    client: str
    cookie: str
    address: str


class LockState(NamedTuple):
    lockers: list[Locker]
    exclusive: bool = False
    tag: str = ""
    """That of the last to take the lock, even after it has let go."""


class Pool:
    def __init__(self, config: Config) -> None:
        self._config, self._cluster, self.io = config, ffi.NULL, ffi.NULL
        try:
            self._connect(config)
        except BaseException:
            self.disconnect()
            raise
        self.client = f"client.{ceph().rados_get_instance_id(self._cluster)}"
        self.watch_seconds = float(setting(self._cluster, "osd_client_watch_timeout"))
        checked(ceph().rados_cluster_fsid(self._cluster, fsid := ffi.new("char[64]"), len(fsid)))
        self.identity = f"{text(fsid)}/{ceph().rados_ioctx_get_id(self.io)}/{config.namespace}"

    def _connect(self, config: Config) -> None:
        lib, handle = ceph(), ffi.new("void **")
        checked(lib.rados_create(handle, to_c(config.user) if config.user else ffi.NULL))
        self._cluster = handle[0]
        connect(self._cluster, config)
        if (result := lib.rados_ioctx_create(self._cluster, to_c(config.pool), handle)) < 0:
            if result == -errno.ENOENT:
                raise NotFoundError(f"Ceph has no pool {config.pool}; see `ceph osd pool ls`")
            checked(result)
        self.io = handle[0]
        lib.rados_set_pool_full_try(self.io)  # or a write to a full pool would wait for room
        if config.namespace:
            checked(
                lib.rbd_namespace_exists(
                    self.io, to_c(config.namespace), found := ffi.new("bool *")
                )
            )
            if not found[0]:
                raise NotFoundError(
                    f"the pool {config.pool} has no namespace {config.namespace}; "
                    f"see `rbd namespace ls {self.spec()}`"
                )
            lib.rados_ioctx_set_namespace(self.io, to_c(config.namespace))

    def disconnect(self) -> None:
        if self.io:
            ceph().rados_ioctx_destroy(self.io)
        if self._cluster:
            ceph().rados_shutdown(self._cluster)

    def blocklist(self, address: str) -> None:
        """An OSD that gets any later request of ours refuses that client from then on."""
        result = ceph().rados_blocklist_add(self._cluster, to_c(address), BLOCKLIST_SECONDS)
        self._require_right(result)
        checked(result)

    def check_blocklisting(self) -> None:
        """Fails if this user may not blocklist. Nobody is blocklisted.

        A monitor checks the right before it parses the address, and this one has only the shape
        that `profile rbd` asks for.
        """
        request = {"prefix": "osd blocklist", "blocklistop": "add", "addr": "nobody/0"}
        command, unwanted = ffi.new("char[]", json.dumps(request).encode()), [ffi.NULL] * 4
        self._require_right(
            ceph().rados_mon_command(self._cluster, [command], 1, b"", 0, *unwanted)
        )

    def _require_right(self, result: int) -> None:
        if result in (-errno.EACCES, -errno.EPERM):
            user = f"client.{self._config.user or 'admin'}"
            raise DeniedError(
                f"{user} may not blocklist, so this target cannot take a volume over from one "
                "that has died or hung; add 'profile rbd' to its mon caps, which "
                f"`ceph auth get {quoted(user)}` shows, and restart the target"
            )

    def spec(self, image: str | None = None) -> str:
        """An image, or else the pool, as it is typed after `rbd`."""
        return quoted(self._config.pool if image is None else f"{self._config.place}/{image}")

    # Small objects. A missing one reads as empty.

    def read(self, name: str) -> bytes:
        into = ffi.new("char[]", _SMALL_OBJECT)
        length = ceph().rados_read(self.io, to_c(name), into, len(into), 0)
        return b"" if length == -errno.ENOENT else bytes(ffi.buffer(into, checked(length)))

    def write(self, name: str, data: bytes) -> None:
        checked(ceph().rados_write_full(self.io, to_c(name), data, len(data)))

    def require_room(self) -> None:
        """Fails if the pool is full, which it learns by making an object and removing it."""
        checked(ceph().rados_append(self.io, _PROBE, b"?", 1))
        with suppress(FileNotFoundError):
            checked(ceph().rados_remove(self.io, _PROBE))

    # Locks.

    def lock(self, lock: Lock, cookie: str, seconds: float = 0, tag: str | None = None) -> bool:
        """Takes or renews it, unless another is in the way. With a tag it is shared."""
        names = self.io, *map(to_c, (*lock, cookie))
        duration = ffi.new("clock_value *", divmod(round(seconds * 1e6), 1_000_000))
        if tag is None:
            result = ceph().rados_lock_exclusive(*names, b"", duration, _MAY_RENEW)
        else:
            result = ceph().rados_lock_shared(*names, to_c(tag), b"", duration, _MAY_RENEW)
        return result != -errno.EBUSY and not checked(result)

    def unlock(self, lock: Lock, cookie: str, client: str | None = None) -> None:
        """Takes a locker away, if it is there. That does not keep it from writing."""
        names = map(to_c, (*lock, client or self.client, cookie))
        with suppress(FileNotFoundError):
            checked(ceph().rados_break_lock(self.io, *names))

    def look_at(self, lock: Lock) -> LockState:
        exclusive, lengths = ffi.new("int *"), [ffi.new("size_t *", 1024) for _ in range(4)]
        count = -errno.ERANGE
        while count == -errno.ERANGE:
            lists = [ffi.new("char[]", length[0]) for length in lengths]
            outputs = (each for pair in zip(lists, lengths, strict=True) for each in pair)
            count = ceph().rados_list_lockers(self.io, *map(to_c, lock), exclusive, *outputs)
        if count == -errno.ENOENT:
            return LockState([])
        columns = [from_c(ffi.buffer(each)[:]).split("\0")[: checked(count)] for each in lists[1:]]
        return LockState(list(map(Locker, *columns)), bool(exclusive[0]), text(lists[0]))

    # Images, by name.

    def ids(self) -> dict[str, str]:
        """By name. As `rbd ls`, so with images that are half removed, but none of format 1."""
        count, result = ffi.new("size_t *", 1024), -errno.ERANGE
        while result == -errno.ERANGE:
            specs = ffi.new("image_spec[]", count[0])
            result = ceph().rbd_list2(self.io, specs, count)
        checked(result)
        found = {text(spec.name): text(spec.id) for spec in specs[0 : count[0]] if text(spec.id)}
        ceph().rbd_image_spec_list_cleanup(specs, count[0])
        return found

    def listed(self, image: str) -> str | None:
        """Its id, from the pool's directory. Only a crash makes that disagree with find()."""
        return self._look_up("rbd_directory", b"dir_get_id", image) or None

    def find(self, image: str) -> str | None:
        """Its id, from the object in which every RBD client looks: a length, then the id."""
        return from_c(self.read(f"rbd_id.{image}")[4:]) or None

    def metadata(self, image_id: str, key: str) -> str:
        """As rbd_metadata_get(), without the milliseconds that opening the image would take."""
        return self._look_up(header_of(image_id), b"metadata_get", key)

    def replace_metadata(self, image_id: str, key: str, old: str, new: str) -> None:
        """Sets a value if it is still `old`, in one step.

        rbd_metadata_set() would wait for every watcher, and get past a lock that has been lost.
        """
        lib, expected = ceph(), to_c(old)
        request = (1).to_bytes(4, "little") + _counted(key) + _counted(new)
        operation = lib.rados_create_write_op()
        try:
            entry = to_c(f"metadata_{key}")
            lib.rados_write_op_omap_cmp(operation, entry, _EQUAL, expected, len(expected), ffi.NULL)
            call = b"rbd", b"metadata_set", request, len(request)
            lib.rados_write_op_exec(operation, *call, ffi.NULL)
            header = to_c(header_of(image_id))
            checked(lib.rados_write_op_operate(operation, self.io, header, ffi.NULL, 0))
        finally:
            lib.rados_release_write_op(operation)

    def size(self, image_id: str) -> int:
        """From its header. The answer is the objects' order, in one byte, and then the size."""
        request, into = NO_SNAPSHOT.to_bytes(8, "little"), ffi.new("char[9]")
        call = to_c(header_of(image_id)), b"rbd", b"get_size"
        checked(ceph().rados_exec(self.io, *call, request, len(request), into, len(into)))
        return int.from_bytes(ffi.buffer(into)[1:], "little")

    def _look_up(self, name: str, method: bytes, key: str) -> str:
        """Calls a method of the OSDs' `rbd` class. A string goes each way, after its length."""
        request = _counted(key)
        into, call = ffi.new("char[]", _SMALL_OBJECT), (to_c(name), b"rbd", method)
        length = ceph().rados_exec(self.io, *call, request, len(request), into, len(into))
        return "" if length == -errno.ENOENT else from_c(ffi.buffer(into, checked(length))[4:])

    def forget(self, image: str) -> None:
        """Removes what a rename that was cut short has left of a name."""
        with suppress(FileNotFoundError):
            checked(ceph().rados_remove(self.io, to_c(f"rbd_id.{image}")))

    def create(self, image: str, size: int) -> None:
        # A full pool can remove nothing without it, and Ceph 16 makes none for a namespace.
        self.write("rbd_trash", b"")
        lib = ceph()
        handle = ffi.new("void **")
        lib.rbd_image_options_create(handle)
        try:
            lib.rbd_image_options_set_uint64(handle[0], _OPTION_FORMAT, 2)
            lib.rbd_image_options_set_uint64(handle[0], _OPTION_FEATURES_SET, EXCLUSIVE_LOCK)
            result = lib.rbd_create4(self.io, to_c(image), size, handle[0])
        finally:
            lib.rbd_image_options_destroy(handle[0])
        if result in (-errno.EINVAL, -errno.EDOM, -errno.ENOENT):
            options = list_options(lib.rbd_config_pool_list, self.io)
            defaults = {name.removeprefix("rbd_default_"): value for name, value, _ in options}
            raise InvalidError(
                f"cannot create the image {image}: {_fault_in(defaults, size, result)}; "
                f"`rbd config pool list {self.spec()}` shows the settings"
            )
        checked(result)

    def remove(self, image: str) -> None:
        spec = self.spec(image)
        cures = {
            -errno.EBUSY: f"it is open elsewhere, or migrating; see `rbd status {spec}`",
            -errno.ENOTEMPTY: f"it has RBD snapshots; see `rbd snap ls --all {spec}`",
            -errno.EMLINK: f"it is in an RBD group; `rbd info {spec}` names that",
        }
        if (result := ceph().rbd_remove(self.io, to_c(image))) in cures:
            raise BusyError(f"cannot remove the image {image}: {cures[result]}")
        checked(result)

    def rename(self, image: str, new_name: str) -> None:
        checked(ceph().rbd_rename(self.io, to_c(image), to_c(new_name)))


def header_of(image_id: str) -> str:
    return f"rbd_header.{image_id}"


def lock_of(image_id: str) -> Lock:
    return Lock(header_of(image_id), "rbd_lock")


def _counted(string: str) -> bytes:
    return len(encoded := to_c(string)).to_bytes(4, "little") + encoded


def require_mappable(size: int, object_size: int) -> None:
    """One of several reasons for which librbd calls a size invalid."""
    if size > _MAX_MAPPED_OBJECTS * object_size:
        raise InvalidError("that is more than an RBD image with an object map can hold")


def _fault_in(defaults: dict[str, str], size: int, result: int) -> str:
    """Why librbd has refused a new image, from the rbd_default_* settings."""
    keys = "order", "stripe_unit", "stripe_count"
    order, unit, count = (int(defaults[key]) if defaults[key].isdecimal() else 0 for key in keys)
    if result == -errno.ENOENT and defaults["data_pool"]:
        return f"rbd_default_data_pool is {defaults['data_pool']}, and Ceph has no such pool"
    if order not in _ORDERS:
        return f"rbd_default_order is {order}, and must be from {_ORDERS[0]} to {_ORDERS[-1]}"
    if bool(unit) != bool(count):
        return "rbd_default_stripe_unit and rbd_default_stripe_count must be set together"
    if unit and (1 << order) % unit:
        return f"rbd_default_stripe_unit is {unit}, and must divide the object size, {1 << order}"
    require_mappable(size, 1 << order)
    return f"Ceph refuses its own rbd_default_* settings ({os.strerror(-result)})"
