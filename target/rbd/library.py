"""librados and librbd, as far as the store uses them. They are loaded at run time, without headers.

Their functions give a negative errno, and all but the rbd_aio_* ones can wait for the cluster.
"""

import errno
import os
import re
from functools import cache
from typing import Any, NamedTuple

from cffi import FFI

from bassline.common.errors import UnsupportedError

ffi: Any = FFI()
ffi.cdef("""
typedef struct { long seconds, fraction; } clock_value;  /* struct timeval, struct timespec */

const char *_Z19ceph_version_to_strv(void);  /* ceph_version_to_str(), which is C++ */

int rados_create(void **cluster, const char *user);
int rados_conf_read_file(void *cluster, const char *path);
int rados_conf_parse_env(void *cluster, const char *variable);
int rados_conf_set(void *cluster, const char *option, const char *value);
int rados_conf_get(void *cluster, const char *option, char *value, size_t room);
int rados_connect(void *cluster);
void rados_shutdown(void *cluster);
int rados_cluster_fsid(void *cluster, char *fsid, size_t room);
uint64_t rados_get_instance_id(void *cluster);
int rados_blocklist_add(void *cluster, char *address, uint32_t seconds);
int rados_mon_command(void *cluster, const char **command, size_t parts, const char *input,
    size_t length, char **output, size_t *, char **status, size_t *);
int rados_ioctx_create(void *cluster, const char *pool, void **io);
void rados_ioctx_destroy(void *io);
void rados_ioctx_set_namespace(void *io, const char *name);
int64_t rados_ioctx_get_id(void *io);
void *rados_ioctx_get_cluster(void *io);
void rados_buffer_free(char *buffer);
void rados_set_pool_full_try(void *io);
int rados_read(void *io, const char *object, char *into, size_t room, uint64_t offset);
int rados_write_full(void *io, const char *object, const char *data, size_t length);
int rados_append(void *io, const char *object, const char *data, size_t length);
int rados_exec(void *io, const char *object, const char *kind, const char *method,
    const char *input, size_t length, char *output, size_t room);
void *rados_create_write_op(void);
void rados_release_write_op(void *operation);
void rados_write_op_omap_cmp(void *operation, const char *key, uint8_t comparison,
    const char *value, size_t length, int *result);
void rados_write_op_exec(void *operation, const char *kind, const char *method,
    const char *input, size_t length, int *result);
int rados_write_op_operate(void *operation, void *io, const char *object, void *time, int flags);
int rados_remove(void *io, const char *object);
int rados_lock_exclusive(void *io, const char *object, const char *name, const char *cookie,
    const char *description, clock_value *duration, uint8_t flags);
int rados_lock_shared(void *io, const char *object, const char *name, const char *cookie,
    const char *tag, const char *description, clock_value *duration, uint8_t flags);
int rados_break_lock(void *io, const char *object, const char *name, const char *client,
    const char *cookie);
ssize_t rados_list_lockers(void *io, const char *object, const char *name, int *exclusive,
    char *tag, size_t *, char *clients, size_t *, char *cookies, size_t *, char *addrs, size_t *);

typedef struct { char *id, *name; } image_spec;
typedef struct { char *address; int64_t id; uint64_t cookie; } image_watcher;
typedef struct { char *name, *value; int source; } image_option;
typedef struct {
    uint64_t size, object_size, objects;
    int order;
    char prefix[24];
    int64_t parent_pool;
    char parent[96];
} image_info;
typedef struct { char *global_id; int state; bool primary; } mirror_info;

int rbd_namespace_exists(void *io, const char *name, bool *exists);
int rbd_list2(void *io, image_spec *images, size_t *count);
void rbd_image_spec_list_cleanup(image_spec *images, size_t count);
void rbd_image_options_create(void **options);
int rbd_image_options_set_uint64(void *options, int option, uint64_t value);
void rbd_image_options_destroy(void *options);
int rbd_create4(void *io, const char *name, uint64_t size, void *options);
int rbd_remove(void *io, const char *name);
int rbd_rename(void *io, const char *name, const char *new_name);
int rbd_open_by_id(void *io, const char *id, void **image, const char *snapshot);
int rbd_open_by_id_read_only(void *io, const char *id, void **image, const char *snapshot);
int rbd_close(void *image);
int rbd_update_watch(void *image, uint64_t *watch, void (*notice)(void *), void *argument);
int rbd_update_unwatch(void *image, uint64_t watch);
int rbd_get_size(void *image, uint64_t *size);
int rbd_stat(void *image, image_info *info, size_t room);
int rbd_get_stripe_unit(void *image, uint64_t *unit);
int rbd_get_overlap(void *image, uint64_t *overlap);
int rbd_mirror_image_get_info(void *image, mirror_info *info, size_t room);
void rbd_mirror_image_get_info_cleanup(mirror_info *info);
int rbd_get_features(void *image, uint64_t *features);
int rbd_get_flags(void *image, uint64_t *flags);
int rbd_get_modify_timestamp(void *image, clock_value *time);
int rbd_config_pool_list(void *io, image_option *options, int *count);
int rbd_config_image_list(void *image, image_option *options, int *count);
void rbd_config_image_list_cleanup(image_option *options, int count);
int rbd_watchers_list(void *image, image_watcher *watchers, size_t *count);
void rbd_watchers_list_cleanup(image_watcher *watchers, size_t count);
int rbd_metadata_set(void *image, const char *key, const char *value);
int rbd_lock_acquire(void *image, int mode);
int rbd_resize(void *image, uint64_t size);
int rbd_diff_iterate2(void *image, const char *snapshot, uint64_t offset, uint64_t length,
    uint8_t with_parent, uint8_t whole_objects, int (*note)(uint64_t, size_t, int, void *), void *);

int rbd_set_image_notification(void *image, int fd, int kind);
int rbd_poll_io_events(void *image, void **completions, int room);
int rbd_aio_create_completion(void *argument, void *callback, void **completion);
ssize_t rbd_aio_get_return_value(void *completion);
void rbd_aio_release(void *completion);
int rbd_aio_read(void *image, uint64_t offset, size_t length, char *into, void *completion);
int rbd_aio_write(void *image, uint64_t offset, size_t length, const char *data, void *completion);
int rbd_aio_write_zeroes(void *image, uint64_t offset, size_t length, void *completion,
    int zero_flags, int op_flags);
""")

LIBRARY = "librbd.so.1"


@cache
def ceph() -> Any:
    """Both libraries, since a symbol is also looked for in what librbd depends on."""
    try:
        library = ffi.dlopen(LIBRARY)
    except OSError:
        raise UnsupportedError(
            f"an rbd: pool needs Ceph's {LIBRARY}, which cannot be loaded; install librbd1"
        ) from None
    if not hasattr(library, "rados_blocklist_add"):
        raise UnsupportedError(f"{LIBRARY} is too old; install that of Ceph 16 or later")
    return library


@cache
def release() -> tuple[int, ...]:
    """Ceph's, such as (16, 2, 15), or () if unknown. rbd_version() is the same for all of 16.2."""
    name = getattr(ceph(), "_Z19ceph_version_to_strv", None)
    found = re.match(r"(\d+)\.(\d+)\.(\d+)", text(name()) if name else "")
    return tuple(map(int, found.groups())) if found else ()


class Option(NamedTuple):
    name: str
    value: str
    source: str
    """Who has set it: `config`, `pool` or `image`."""


def list_options(lister: Any, handle: Any) -> list[Option]:
    """The answer of rbd_config_pool_list() or rbd_config_image_list()."""
    count, result = ffi.new("int *", 256), -errno.ERANGE
    while result == -errno.ERANGE:
        options = ffi.new("image_option[]", count[0])
        result = lister(handle, options, count)
    checked(result)
    found = [
        Option(text(option.name), text(option.value), ("config", "pool", "image")[option.source])
        for option in options[0 : count[0]]
    ]
    ceph().rbd_config_image_list_cleanup(options, count[0])
    return found


def checked(result: int) -> int:
    if result < 0:
        raise OSError(-result, os.strerror(-result))
    return result


def text(pointer: Any) -> str:
    return from_c(ffi.string(pointer))


def from_c(string: bytes) -> str:
    return string.decode(errors="surrogateescape")


def to_c(string: str) -> bytes:
    return string.encode(errors="surrogateescape")
