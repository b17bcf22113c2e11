/* Reading and writing segment tables, for the kernels' own use. */
#pragma once

#include <endian.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>
#include <sys/types.h>

#include "common/segments.h"

enum { ENTRY = 12 };

struct segment {
    uint64_t offset;
    uint32_t length;
};

static inline uint64_t least(uint64_t a, uint64_t b) { return a < b ? a : b; }

static inline uint64_t segment_end(struct segment segment)
{
    return segment.offset + segment.length;
}

static inline bool segment_fits(struct segment segment, uint64_t size)
{
    return segment.length && segment.offset <= size && segment.length <= size - segment.offset;
}

/* `at` counts bytes. */
static inline struct segment table_get(const void *table, size_t at)
{
    struct segment raw;
    memcpy(&raw.offset, (const uint8_t *)table + at, 8);
    memcpy(&raw.length, (const uint8_t *)table + at + 8, 4);
    return (struct segment){le64toh(raw.offset), le32toh(raw.length)};
}

static inline void table_put(void *table, size_t at, struct segment segment)
{
    struct segment raw = {htole64(segment.offset), htole32(segment.length)};
    memcpy((uint8_t *)table + at, &raw.offset, 8);
    memcpy((uint8_t *)table + at + 8, &raw.length, 4);
}

/* Extends the last segment where it can. The caller has made room for one more. */
static inline void table_append(void *table, size_t *size, uint64_t offset, uint32_t length)
{
    if (*size) {
        struct segment last = table_get(table, *size - ENTRY);
        if (segment_end(last) == offset && last.length <= UINT32_MAX - length) {
            last.length += length;
            table_put(table, *size - ENTRY, last);
            return;
        }
    }
    table_put(table, *size, (struct segment){offset, length});
    *size += ENTRY;
}

/* True if the table is well formed and lies inside a device of `size` bytes. */
static inline bool table_fits(const void *table, size_t table_size, uint64_t size,
                              struct table_summary *summary)
{
    return table_summarise(table, table_size, summary) && summary->end <= size;
}
