/* The one check that every segment table passes before it is used. */
#include "common/kernels/table.h"

bool table_summarise(const void *table, size_t table_size, struct table_summary *summary)
{
    *summary = (struct table_summary){.ascending = true};
    if (table_size % ENTRY)
        return false;
    for (size_t at = 0; at < table_size; at += ENTRY) {
        struct segment segment = table_get(table, at);
        if (!segment.length || segment.offset > (uint64_t)INT64_MAX - segment.length)
            return false;
        if (segment.offset < summary->end)
            summary->ascending = false;
        if (!at || segment.offset < summary->start)
            summary->start = segment.offset;
        if (segment_end(segment) > summary->end)
            summary->end = segment_end(segment);
        summary->total += segment.length;
    }
    return true;
}
