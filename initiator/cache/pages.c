/* Making the cache's pages, and reading and writing them. slots.h has the invariants. */
#include <stdlib.h>
#include <sys/mman.h>

#include "slots.h"

/* The budget */

/* Memory is taken as it is first used, in huge pages where the kernel has them. */
static void *reserve(size_t size)
{
    void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (memory == MAP_FAILED)
        return NULL;
    madvise(memory, size, MADV_HUGEPAGE);
    return memory;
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

size_t pages_dirty(const struct pages *pages) { return pages->dirty; }

bool pages_full(const struct pages *pages) { return pages->unclean >= pages->unclean_limit; }

/* Shelves */

struct shelf *shelf_new(struct pages *pages, uint64_t size, bool whole_pages)
{
    struct shelf *shelf = size <= INT64_MAX ? malloc(sizeof *shelf) : NULL;
    if (shelf)
        *shelf = (struct shelf){
            .pages = pages,
            .size = size,
            .whole_pages = whole_pages,
            .dirty = {&shelf->dirty, &shelf->dirty},
            .next_flush = 1,
            .comparing = true,
        };
    return shelf;
}

void shelf_free(struct shelf *shelf)
{
    if (!shelf->size) /* otherwise slots may still point at it */
        free(shelf);
}

void shelf_resize(struct shelf *shelf, uint64_t size)
{
    if (size < shelf->size)
        shelf_discard(shelf, size, shelf->size - size, false);
    shelf->size = least(size, INT64_MAX);
}

size_t shelf_dirty_pages(const struct shelf *shelf) { return shelf->dirty_count; }

uint64_t shelf_dirty_bytes(const struct shelf *shelf)
{
    uint64_t total = 0;
    for (struct link *link = shelf->dirty.next; link != &shelf->dirty; link = link->next) {
        struct byteset dirty = dirty_of(shelf->pages, (struct slot *)link);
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

uint64_t shelf_begin_flush(struct shelf *shelf) { return shelf->next_flush++; }

void shelf_end_flush(struct shelf *shelf, uint64_t flush, bool drained)
{
    if (!shelf->comparing || flush >= shelf->next_flush)
        return;
    if (shelf->last_flush_below < flush)
        shelf->last_flush_below = flush;
    if (drained && shelf->last_flush < flush)
        shelf->last_flush = flush;
}

void shelf_set_comparing(struct shelf *shelf, bool comparing) { shelf->comparing = comparing; }

bool shelf_widen(struct shelf *shelf, uint64_t offset, uint64_t length)
{
    struct pages *pages = shelf->pages;
    struct slot *slot;
    bool widened = false;
    if (!inside(shelf, offset, length))
        return false;
    for (uint64_t step = 0; (slot = next_in_range(shelf, offset, length, &step));) {
        size_t end = page_length(shelf, slot->number);
        bool changed = slot->dirty.state || slot->written > shelf->last_flush;
        bool has_room = is_unclean(slot) || pages->unclean < pages->unclean_limit / 2;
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
    bool nothing_to_compare = !slot->shelf->comparing || is_tentative(slot) ||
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

size_t shelf_write(struct shelf *shelf, uint64_t offset, const void *data, size_t size)
{
    struct pages *pages = shelf->pages;
    if (!inside(shelf, offset, size))
        return 0;
    FOR_PIECES(piece, offset, size) {
        const uint8_t *source = (const uint8_t *)data + piece.done;
        size_t length = page_length(shelf, piece.number);
        struct slot *slot = find(shelf, piece.number);
        if ((pages_full(pages) && !(slot && is_unclean(slot))) || (!slot && !spare_slots(pages)))
            return piece.done;
        if (shelf->whole_pages && piece.end - piece.start < length &&
            !(slot && byteset_covers(valid_of(pages, slot), 0, length)))
            return piece.done;
        if (slot)
            check_out(pages, slot);
        else
            slot = admit(shelf, piece.number);
        if (shelf->whole_pages)
            byteset_assign(dirty_of(pages, slot), 0, length, true);
        else
            mark_changes(pages, slot, piece, source);
        if (slot->dirty.state)
            slot->written = shelf->next_flush;
        memcpy(bytes_of(pages, slot) + piece.start, source, piece.end - piece.start);
        byteset_assign(valid_of(pages, slot), piece.start, piece.end, true);
        check_in(pages, slot);
    }
    return size;
}

bool shelf_read(struct shelf *shelf, uint64_t offset, void *data, size_t size)
{
    struct pages *pages = shelf->pages;
    if (!inside(shelf, offset, size))
        return false;
    FOR_PIECES(piece, offset, size) {
        struct slot *slot = find(shelf, piece.number);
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

bool shelf_gather(struct shelf *shelf, const void *table, size_t table_size, void *data,
                  size_t data_size)
{
    struct table_summary summary;
    if (!table_fits(table, table_size, shelf->size, &summary) || summary.total != data_size)
        return false;
    uint8_t *next = data;
    FOR_SEGMENTS(segment, table, table_size) {
        if (!shelf_read(shelf, segment.offset, next, segment.length))
            return false;
        next += segment.length;
    }
    return true;
}

void shelf_discard(struct shelf *shelf, uint64_t offset, uint64_t length, bool keep_dirty)
{
    struct pages *pages = shelf->pages;
    struct slot *slot;
    if (!inside(shelf, offset, length))
        return;
    for (uint64_t step = 0; (slot = next_in_range(shelf, offset, length, &step));) {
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
