/* The cache's pages on their way from and to the device below: holes to fetch, and dirty bytes to
 * send. slots.h has the invariants. */
#include <stdlib.h>

#include "slots.h"

enum {
    SUB_BLOCK = 512,
    MOST_HOLES = PAGE / SUB_BLOCK / 2, /* runs of sub-blocks with holes, in a page */
};

/* The end of the segment that starts at a dirty byte. It spans each valid gap that costs no more
 * to send than a table entry would. The formats rely on this: it keeps a table entry of theirs in
 * one segment where change detection has found only some of its bytes changed. */
static size_t dirty_run_end(struct pages *pages, struct slot *slot, size_t start)
{
    struct byteset valid = valid_of(pages, slot), dirty = dirty_of(pages, slot);
    for (;;) {
        size_t end = byteset_find(dirty, start, PAGE, false), reach = least(end + ENTRY + 1, PAGE);
        start = byteset_find(dirty, end, reach, true);
        if (start == reach || is_tentative(slot) || !byteset_covers(valid, end, start))
            return end;
    }
}

/* Fetching */

size_t count_pages(const void *table, size_t table_size)
{
    struct table_summary summary;
    size_t count = 0;
    if (!table_summarise(table, table_size, &summary))
        return 0;
    FOR_SEGMENTS(segment, table, table_size)
        count += (segment_end(segment) - 1) / PAGE - segment.offset / PAGE + 1;
    return count;
}

/* Whether a fetch that this map may wait for is bringing a page. That is one of its own, or one
 * that asks for nothing but the page's file: any other could hang on a file that it does not use.
 * The first kind has the map as its fetcher, and the second the part. */
static bool is_on_its_way(const struct page_map *map, const struct slot *slot)
{
    return slot->fetcher == map || slot->fetcher == slot->map;
}

bool page_map_any_fetching(struct page_map *map, const void *table, size_t table_size)
{
    struct table_summary summary;
    if (!table_fits(table, table_size, map->size, &summary))
        return false;
    FOR_SEGMENTS(segment, table, table_size) {
        FOR_PIECES(piece, segment.offset, segment.length) {
            struct slot *slot = find_in_parts(map, piece.number);
            if (slot && is_on_its_way(map, slot))
                return true;
        }
    }
    return false;
}

bool page_map_any_unclean(const struct page_map *map, const void *table, size_t table_size)
{
    struct table_summary summary;
    struct slot *slot;
    if (!map->unclean || !table_fits(table, table_size, map->size, &summary))
        return false;
    FOR_SEGMENTS(segment, table, table_size)
        for (uint64_t step = 0; (slot = next_in_range(map, segment.offset, segment.length, &step));)
            if (is_unclean(slot))
                return true;
    return false;
}

/* True if the page has any. `number` is the map's own for it. */
static bool list_holes(struct page_map *map, struct slot *slot, uint64_t number, void *missing,
                       size_t *size)
{
    size_t length = page_length(map, number);
    size_t step = slot->valid.state == NONE || slot->valid.state == ALL ? PAGE : SUB_BLOCK;
    bool found = false;
    for (size_t start = 0; start < length; start += step) {
        size_t end = least(start + step, length);
        if (!byteset_covers(valid_of(map->pages, slot), start, end)) {
            table_append(missing, size, number * PAGE + start, end - start);
            found = true;
        }
    }
    return found;
}

ssize_t page_map_begin_fetch(struct page_map *map, const void *wanted, size_t wanted_size,
                             void *missing, size_t missing_room, bool *shared)
{
    struct pages *pages = map->pages;
    struct table_summary summary;
    if (!table_fits(wanted, wanted_size, map->size, &summary))
        return -1;
    size_t count = count_pages(wanted, wanted_size), size = 0;
    if (count > spare_slots(pages) || count > missing_room / ENTRY / MOST_HOLES)
        return -1;
    *shared = false;
    bool one_part = summary.start / PAGE >> map->part_bits ==
                    (summary.end - 1) / PAGE >> map->part_bits;
    FOR_SEGMENTS(segment, wanted, wanted_size) {
        FOR_PIECES(piece, segment.offset, segment.length) {
            uint64_t number = piece.number;
            struct page_map *holder = holder_of(map, &number);
            struct slot *slot = find(holder, number);
            if (slot)
                check_out(pages, slot);
            else
                slot = admit(holder, number);
            slot->pins++;
            if (is_on_its_way(map, slot))
                *shared = true;
            else if (list_holes(map, slot, piece.number, missing, &size))
                slot->fetcher = one_part ? holder : map;
            check_in(pages, slot);
        }
    }
    return size;
}

/* Newer bytes win: whatever became valid while the fetch was under way is left alone. */
static void fill_holes(struct pages *pages, struct slot *slot, struct piece piece,
                       const uint8_t *data)
{
    struct byteset valid = valid_of(pages, slot);
    size_t start = piece.start;
    while ((start = byteset_find(valid, start, piece.end, false)) < piece.end) {
        size_t end = byteset_find(valid, start, piece.end, true);
        memcpy(bytes_of(pages, slot) + start, data + (start - piece.start), end - start);
        start = end;
    }
    byteset_assign(valid, piece.start, piece.end, true);
}

/* Gaps are not sent from a tentative page, so those that it has now become dirty first. */
static void make_tentative(struct pages *pages, struct slot *slot)
{
    struct byteset dirty = dirty_of(pages, slot);
    size_t start = 0;
    while ((start = byteset_find(dirty, start, PAGE, true)) < PAGE) {
        size_t end = dirty_run_end(pages, slot, start);
        byteset_assign(dirty, start, end, true);
        start = end;
    }
    slot->fetched = slot->map->next_flush;
}

bool page_map_end_fetch(struct page_map *map, const void *missing, size_t missing_size,
                        const void *data, size_t data_size, bool tentative)
{
    struct table_summary summary;
    if (!table_fits(missing, missing_size, map->size, &summary))
        return false;
    if (data && summary.total != data_size)
        return false;
    size_t done = 0;
    FOR_SEGMENTS(segment, missing, missing_size) {
        FOR_PIECES(piece, segment.offset, segment.length) {
            struct slot *slot = find_in_parts(map, piece.number);
            if (!slot)
                continue;
            if (data && tentative)
                make_tentative(map->pages, slot);
            if (data)
                fill_holes(map->pages, slot, piece, (const uint8_t *)data + done + piece.done);
            slot->fetcher = NULL;
        }
        done += segment.length;
    }
    return true;
}

void page_map_unpin(struct page_map *map, const void *wanted, size_t wanted_size)
{
    struct table_summary summary;
    if (!table_fits(wanted, wanted_size, map->size, &summary))
        return;
    FOR_SEGMENTS(segment, wanted, wanted_size) {
        FOR_PIECES(piece, segment.offset, segment.length) {
            struct slot *slot = find_in_parts(map, piece.number);
            if (slot && slot->pins) {
                check_out(map->pages, slot);
                slot->pins--;
                check_in(map->pages, slot);
            }
        }
    }
}

/* Sending */

static int compare_numbers(const void *a, const void *b)
{
    uint64_t left = *(const uint64_t *)a, right = *(const uint64_t *)b;
    return (left > right) - (left < right);
}

size_t page_map_list_dirty(const struct page_map *map, uint64_t *numbers, size_t room)
{
    size_t count = 0;
    for (struct link *link = map->dirty.next; link != &map->dirty && count < room;
         link = link->next)
        numbers[count++] = ((struct slot *)link)->number;
    qsort(numbers, count, sizeof *numbers, compare_numbers);
    return count;
}

size_t page_map_list_unclean(struct page_map *map, uint64_t offset, uint64_t length,
                             uint64_t *numbers, size_t room)
{
    size_t count = 0;
    struct slot *slot;
    if (!inside(map, offset, length) || !map->unclean)
        return 0;
    for (uint64_t step = 0; count < room && (slot = next_in_range(map, offset, length, &step));)
        if (is_unclean(slot))
            numbers[count++] = slot->number;
    qsort(numbers, count, sizeof *numbers, compare_numbers);
    return count;
}

struct packed page_map_begin_send(struct page_map *map, const uint64_t *numbers, size_t count,
                                  void *table, size_t table_room, size_t data_room)
{
    struct pages *pages = map->pages;
    struct packed packed = {0};
    /* A page goes whole or not at all, so leave room for the worst: every other byte dirty. */
    while (packed.pages < count && data_room - packed.data_size >= PAGE &&
           table_room - packed.table_size >= PAGE / 2 * ENTRY) {
        struct slot *slot = find(map, numbers[packed.pages++]);
        if (!slot || !slot->dirty.state || slot->sending)
            continue;
        struct byteset dirty = dirty_of(pages, slot);
        size_t start = 0;
        while ((start = byteset_find(dirty, start, PAGE, true)) < PAGE) {
            size_t end = dirty_run_end(pages, slot, start);
            table_append(table, &packed.table_size, slot->number * PAGE + start, end - start);
            packed.data_size += end - start;
            start = end;
        }
        check_out(pages, slot);
        slot->dirty.state = NONE;
        slot->sending = true;
        check_in(pages, slot);
    }
    return packed;
}

void page_map_end_send(struct page_map *map, const void *table, size_t table_size, bool failed)
{
    struct pages *pages = map->pages;
    struct table_summary summary;
    if (!table_fits(table, table_size, map->size, &summary))
        return;
    FOR_SEGMENTS(segment, table, table_size) {
        FOR_PIECES(piece, segment.offset, segment.length) {
            struct slot *slot = find(map, piece.number);
            if (!slot)
                continue;
            check_out(pages, slot);
            if (failed)
                byteset_assign(dirty_of(pages, slot), piece.start, piece.end, true);
            slot->sending = false;
            check_in(pages, slot);
        }
    }
}
