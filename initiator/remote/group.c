#include "group.h"

bool group_route(const struct route *routes, size_t count, unsigned bits, const void *table,
                 size_t table_size, void *wide, size_t wide_size)
{
    if (bits > 63 || table_size % ENTRY || wide_size != table_size / ENTRY * WIDE_ENTRY)
        return false;
    uint8_t *next = wide;
    for (size_t at = 0; at < table_size; at += ENTRY, next += WIDE_ENTRY) {
        struct segment segment = table_get(table, at);
        uint64_t number = segment.offset >> bits;
        segment.offset -= number << bits;
        if (number >= count || !segment_fits(segment, routes[number].size))
            return false;
        uint16_t handle = htole16(routes[number].via);
        memcpy(next, &handle, HANDLE);
        table_put(next, HANDLE, segment);
    }
    return true;
}
