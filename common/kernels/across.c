/* A read across many volumes, at both ends of the wire. A loop in Python at either end would make
 * it a third slower than the same read of one volume. */
#define _GNU_SOURCE
#include <sys/uio.h>

#include "table.h"

/* A handle, and then an ordinary entry. */
enum { HANDLE = 2, WIDE_ENTRY = HANDLE + ENTRY };

static bool inside(struct segment segment, uint64_t size)
{
    return segment.length && segment.offset <= size && segment.length <= size - segment.offset;
}

bool across_route(const struct route *routes, size_t count, unsigned bits, const void *table,
                  size_t table_size, void *wide, size_t wide_size)
{
    if (bits > 63 || table_size % ENTRY || wide_size != table_size / ENTRY * WIDE_ENTRY)
        return false;
    uint8_t *next = wide;
    for (size_t at = 0; at < table_size; at += ENTRY, next += WIDE_ENTRY) {
        struct segment segment = table_get(table, at);
        uint64_t number = segment.offset >> bits;
        segment.offset -= number << bits;
        if (number >= count || !inside(segment, routes[number].size))
            return false;
        uint16_t handle = htole16(routes[number].via);
        memcpy(next, &handle, HANDLE);
        table_put(next, HANDLE, segment);
    }
    return true;
}

ssize_t across_read(const struct route *routes, size_t count, const void *wide, size_t wide_size,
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
        if (!*is_done && handle < count && inside(segment, routes[handle].size))
            *is_done = preadv2(routes[handle].via, &vector, 1, segment.offset,
                               wait ? 0 : RWF_NOWAIT) == (ssize_t)segment.length;
        left += !*is_done;
        filled += segment.length;
    }
    return filled == data_size ? left : -1;
}
