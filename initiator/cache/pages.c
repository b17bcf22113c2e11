/* Making the cache's pages, and reading and writing them. slots.h has the invariants. */
#include <stdlib.h>
#include <sys/mman.h>

#include "slots.h"

/* The budget */

/* Memory is taken as it is first used. Huge pages gain nothing that can be measured, and on a
 * virtual machine the first touch of each can hold a writer up for milliseconds. */
static void *reserve(size_t size)
{
    void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    return memory == MAP_FAILED ? NULL : memory;
}

struct pages *pages_new(size_t slots, size_t unclean_limit)
{
    if (!unclean_limit || unclean_limit > slots || slots > SIZE_MAX / PAGE / 2)
        return NULL;
    struct pages *pages = malloc(sizeof *pages);
    if (!pages)
        return NULL;
    int hash_bits = 64 - __builtin_clzll(slots);
    *pages = (struct pages){
        .slot_count = slots,
        .unclean_limit = unclean_limit,
        .idle = {&pages->idle, &pages->idle},
        .hash_shift = 64 - hash_bits,
        .buckets = calloc((size_t)1 << hash_bits, sizeof *pages->buckets),
        .slots = calloc(slots, sizeof *pages->slots),
        .bits = reserve(slots * sizeof *pages->bits),
        .bytes = reserve(slots * PAGE),
    };
    if (pages->buckets && pages->slots && pages->bits && pages->bytes)
        return pages;
    pages_free(pages);
    return NULL;
}

void pages_free(struct pages *pages)
{
    if (pages->bytes)
        munmap(pages->bytes, pages->slot_count * PAGE);
    if (pages->bits)
        munmap(pages->bits, pages->slot_count * sizeof *pages->bits);
    free(pages->slots);
    free(pages->buckets);
    free(pages);
}

void pages_set_users(struct pages *pages, size_t writers, size_t disks)
{
    pages->writers = writers;
    pages->disks = disks;
}

/* Page maps */

struct page_map *page_map_new(struct pages *pages, uint64_t size, bool whole_pages)
{
    struct page_map *map = size <= INT64_MAX ? malloc(sizeof *map) : NULL;
    if (map)
        *map = (struct page_map){
            .pages = pages,
            .size = size,
            .whole_pages = whole_pages,
            .dirty = {&map->dirty, &map->dirty},
            .next_flush = 1,
            .comparing = true,
        };
    return map;
}

void page_map_free(struct page_map *map)
{
    if (map->size) /* slots may still point at it */
        return;
    free(map->parts);
    free(map);
}

void page_map_resize(struct page_map *map, uint64_t size)
{
    if (size < map->size)
        page_map_discard(map, size, map->size - size, false);
    map->size = least(size, INT64_MAX);
}

size_t page_map_dirty_pages(const struct page_map *map) { return map->dirty_count; }

uint64_t page_map_dirty_bytes(const struct page_map *map)
{
    uint64_t total = 0;
    for (struct link *link = map->dirty.next; link != &map->dirty; link = link->next) {
        struct byteset dirty = dirty_of(map->pages, (struct slot *)link);
        if (dirty.outline->state == ALL)
            total += PAGE;
        else if (dirty.outline->state == RUN)
            total += dirty.outline->end - dirty.outline->start;
        else
            for (size_t index = 0; index < WORDS; index++)
                total += __builtin_popcountll(dirty.words[index]);
    }
    return total;
}

size_t page_map_allowance(const struct page_map *map)
{
    const struct pages *pages = map->pages;
    size_t limit = pages->unclean_limit, others = least(pages->unclean - map->unclean, limit);
    if (pages->writers < 2)
        return limit - others;
    size_t common = limit - limit / 4, half = (common - least(others, common)) / 2;
    size_t own = limit / 4 / pages->writers;
    return least(limit - others, half > own ? half : own);
}

bool page_map_full(const struct page_map *map) { return map->unclean >= page_map_allowance(map); }

bool page_map_pressed(const struct page_map *map)
{
    return map->dirty_count && map->dirty_count >= page_map_allowance(map) / 3;
}

bool page_map_set_parts(struct page_map *map, struct page_map **parts, size_t count, int bits)
{
    int page_bits = __builtin_ctz(PAGE);
    if (bits < page_bits || bits > 63 || map->unclean)
        return false;
    for (size_t index = 0; index < count; index++)
        if (parts[index] && (parts[index]->pages != map->pages || parts[index]->size % PAGE))
            return false;
    struct page_map **copy = count ? calloc(count, sizeof *copy) : NULL;
    if (count && !copy)
        return false;
    if (count)
        memcpy(copy, parts, count * sizeof *copy);
    free(map->parts);
    map->parts = copy;
    map->part_count = count;
    map->part_bits = bits - page_bits;
    return true;
}

void pages_free_parts(struct pages *pages, struct page_map **parts, size_t count)
{
    size_t held = 0;
    for (size_t index = 0; index < count; index++) {
        parts[index]->size = 0;
        held += parts[index]->held;
    }
    for (struct slot *slot = pages->slots; held && slot < pages->slots + pages->used; slot++) {
        if (slot->map && !slot->map->size && !slot->pins && !is_unclean(slot)) {
            check_out(pages, slot);
            vacate(slot);
            check_in(pages, slot);
        }
    }
    for (size_t index = 0; index < count; index++)
        if (!parts[index]->held)
            page_map_free(parts[index]);
}

uint64_t page_map_begin_flush(struct page_map *map) { return map->next_flush++; }

void page_map_end_flush(struct page_map *map, uint64_t flush, bool drained)
{
    if (!map->comparing || flush >= map->next_flush)
        return;
    if (map->last_flush_below < flush)
        map->last_flush_below = flush;
    if (drained && map->last_flush < flush)
        map->last_flush = flush;
}

void page_map_set_comparing(struct page_map *map, bool comparing) { map->comparing = comparing; }

bool page_map_widen(struct page_map *map, uint64_t offset, uint64_t length)
{
    struct pages *pages = map->pages;
    struct slot *slot;
    bool widened = false;
    if (!inside(map, offset, length))
        return false;
    for (uint64_t step = 0; (slot = next_in_range(map, offset, length, &step));) {
        size_t end = page_length(map, slot->number);
        bool changed = slot->dirty.state || slot->written > map->last_flush;
        bool has_room = is_unclean(slot) || map->unclean < page_map_allowance(map) / 2;
        if (!changed || !has_room || is_tentative(slot) ||
            !byteset_covers(valid_of(pages, slot), 0, end) ||
            byteset_covers(dirty_of(pages, slot), 0, end))
            continue;
        check_out(pages, slot);
        byteset_assign(dirty_of(pages, slot), 0, end, true);
        check_in(pages, slot);
        widened = true;
    }
    return widened;
}

/* Reading and writing */

/* Change detection: a byte becomes dirty unless it is valid and already has the new value. */
static void mark_changes(struct pages *pages, struct slot *slot, struct piece piece,
                         const uint8_t *data)
{
    struct byteset valid = valid_of(pages, slot), dirty = dirty_of(pages, slot);
    bool nothing_to_compare = !slot->map->comparing || is_tentative(slot) ||
                              byteset_find(valid, piece.start, piece.end, true) == piece.end;
    if (nothing_to_compare || byteset_covers(dirty, piece.start, piece.end)) {
        byteset_assign(dirty, piece.start, piece.end, true);
        return;
    }
    byteset_expand(dirty);
    for (size_t start = piece.start; start < piece.end;) {
        size_t index = start / 64, end = least(piece.end, index * 64 + 64);
        uint64_t changed = differing(bytes_of(pages, slot) + start, data + (start - piece.start),
                                     end - start);
        dirty.words[index] |=
            (changed << start % 64 | ~byteset_word(valid, index)) & word_mask(index, start, end);
        start = end;
    }
    byteset_shrink(dirty);
}

size_t page_map_write(struct page_map *map, uint64_t offset, const void *data, size_t size)
{
    struct pages *pages = map->pages;
    if (!inside(map, offset, size))
        return 0;
    FOR_PIECES(piece, offset, size) {
        const uint8_t *source = (const uint8_t *)data + piece.done;
        size_t length = page_length(map, piece.number);
        struct slot *slot = find(map, piece.number);
        if ((!(slot && is_unclean(slot)) && page_map_full(map)) || (!slot && !spare_slots(pages)))
            return piece.done;
        if (map->whole_pages && piece.end - piece.start < length &&
            !(slot && byteset_covers(valid_of(pages, slot), 0, length)))
            return piece.done;
        if (slot)
            check_out(pages, slot);
        else
            slot = admit(map, piece.number);
        if (map->whole_pages)
            byteset_assign(dirty_of(pages, slot), 0, length, true);
        else
            mark_changes(pages, slot, piece, source);
        if (slot->dirty.state)
            slot->written = map->next_flush;
        memcpy(bytes_of(pages, slot) + piece.start, source, piece.end - piece.start);
        byteset_assign(valid_of(pages, slot), piece.start, piece.end, true);
        check_in(pages, slot);
    }
    return size;
}

size_t page_map_write_all(struct page_map *map, const void *table, size_t table_size,
                          const void *data, size_t data_size)
{
    struct table_summary summary;
    if (!table_fits(table, table_size, map->size, &summary) || summary.total != data_size)
        return 0;
    const uint8_t *next = data;
    FOR_SEGMENTS(segment, table, table_size) {
        if (page_map_write(map, segment.offset, next, segment.length) < segment.length)
            return at / ENTRY;
        next += segment.length;
    }
    return table_size / ENTRY;
}

bool page_map_read(struct page_map *map, uint64_t offset, void *data, size_t size)
{
    struct pages *pages = map->pages;
    if (!inside(map, offset, size))
        return false;
    FOR_PIECES(piece, offset, size) {
        struct slot *slot = find_in_parts(map, piece.number);
        if (!slot || !byteset_covers(valid_of(pages, slot), piece.start, piece.end))
            return false;
        if (data)
            memcpy((uint8_t *)data + piece.done, bytes_of(pages, slot) + piece.start,
                   piece.end - piece.start);
        check_out(pages, slot);
        check_in(pages, slot);
    }
    return true;
}

bool page_map_gather(struct page_map *map, const void *table, size_t table_size, void *data,
                     size_t data_size)
{
    struct table_summary summary;
    if (!table_fits(table, table_size, map->size, &summary) || summary.total != data_size)
        return false;
    uint8_t *next = data;
    FOR_SEGMENTS(segment, table, table_size) {
        if (!page_map_read(map, segment.offset, next, segment.length))
            return false;
        next += segment.length;
    }
    return true;
}

ssize_t page_map_count_held(struct page_map *map, const void *table, size_t table_size)
{
    struct table_summary summary;
    if (!table_fits(table, table_size, map->size, &summary))
        return -1;
    size_t total = 0;
    FOR_SEGMENTS(segment, table, table_size)
        total += page_map_read(map, segment.offset, NULL, segment.length) ? segment.length : 0;
    return total;
}

ssize_t page_map_gather_held(struct page_map *map, const void *table, size_t table_size, void *data,
                             size_t data_size, void *held, size_t held_size, void *rest,
                             size_t rest_room)
{
    ssize_t total = page_map_count_held(map, table, table_size);
    if (total < 0 || (size_t)total != data_size || held_size != table_size / ENTRY ||
        rest_room < table_size)
        return -1;
    uint8_t *next = data, *mark = held;
    size_t rest_size = 0;
    FOR_SEGMENTS(segment, table, table_size) {
        /* Looked at first: a read that stops at a hole has copied what lay before it. */
        if ((*mark++ = page_map_read(map, segment.offset, NULL, segment.length))) {
            page_map_read(map, segment.offset, next, segment.length);
            next += segment.length;
        } else {
            table_put(rest, rest_size, segment);
            rest_size += ENTRY;
        }
    }
    return rest_size;
}

bool page_map_patch(struct page_map *map, const void *table, size_t table_size, void *data,
                    size_t data_size)
{
    struct table_summary summary;
    if (!table_fits(table, table_size, map->size, &summary) || summary.total != data_size)
        return false;
    uint8_t *next = data;
    FOR_SEGMENTS(segment, table, table_size) {
        FOR_PIECES(piece, segment.offset, segment.length) {
            struct slot *slot = find(map, piece.number);
            if (!slot)
                continue;
            struct byteset dirty = dirty_of(map->pages, slot);
            size_t start = piece.start;
            while ((start = byteset_find(dirty, start, piece.end, true)) < piece.end) {
                size_t end = byteset_find(dirty, start, piece.end, false);
                memcpy(next + piece.done + (start - piece.start),
                       bytes_of(map->pages, slot) + start, end - start);
                start = end;
            }
        }
        next += segment.length;
    }
    return true;
}

void page_map_discard(struct page_map *map, uint64_t offset, uint64_t length, bool keep_dirty)
{
    struct pages *pages = map->pages;
    struct slot *slot;
    if (!inside(map, offset, length))
        return;
    for (uint64_t step = 0; (slot = next_in_range(map, offset, length, &step));) {
        uint64_t base = slot->number * PAGE;
        size_t start = offset > base ? offset - base : 0, end = least(PAGE, offset + length - base);
        struct byteset valid = valid_of(pages, slot), dirty = dirty_of(pages, slot);
        check_out(pages, slot);
        if (keep_dirty) {
            byteset_expand(valid);
            for (size_t index = start / 64; index * 64 < end; index++)
                valid.words[index] &= byteset_word(dirty, index) | ~word_mask(index, start, end);
            byteset_shrink(valid);
        } else {
            byteset_assign(valid, start, end, false);
            byteset_assign(dirty, start, end, false);
        }
        if (slot->valid.state == NONE && !slot->pins && !slot->sending)
            vacate(slot);
        check_in(pages, slot);
    }
}
