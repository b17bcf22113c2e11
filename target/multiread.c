#define _GNU_SOURCE
#include <sys/uio.h>

#include "multiread.h"

ssize_t multiread(const struct route *routes, size_t count, const void *wide, size_t wide_size,
                  void *data, size_t data_size, void *done, size_t done_size, bool wait)
{
    if (wide_size % WIDE_ENTRY || done_size != wide_size / WIDE_ENTRY)
        return -1;
    size_t filled = 0;
    ssize_t left = 0;
    for (size_t index = 0; index < done_size; index++) {
        const uint8_t *entry = (const uint8_t *)wide + index * WIDE_ENTRY;
        size_t handle = entry[0] | entry[1] << 8;
        struct segment segment = table_get(entry, HANDLE);
        if (!segment.length || segment.length > data_size - filled)
            return -1;
        struct iovec vector = {(uint8_t *)data + filled, segment.length};
        uint8_t *is_done = (uint8_t *)done + index;
        if (!*is_done && handle < count && segment_fits(segment, routes[handle].size))
            *is_done = preadv2(routes[handle].via, &vector, 1, segment.offset,
                               wait ? 0 : RWF_NOWAIT) == (ssize_t)segment.length;
        left += !*is_done;
        filled += segment.length;
    }
    return filled == data_size ? left : -1;
}
