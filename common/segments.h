/* Segment tables, for segments.py and every kernel that takes one.
 *
 * A "table" is a list of segments, 12 bytes each: offset (64 bits) and length (32 bits), both
 * little-endian. Its "data" is the segments' bytes end to end. Every buffer comes with its size
 * in bytes, and a kernel that is given sizes that disagree does nothing and says so.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct table_summary {
    uint64_t start, end; /* the smallest range that holds every segment */
    uint64_t total;      /* the sum of the lengths */
    bool ascending;      /* no segment starts before the one ahead of it ends */
};

/* False if the table is ragged, or a segment is empty or ends past 2^63 - 1. */
bool table_summarise(const void *table, size_t table_size, struct table_summary *summary);
