/* The byte cache's memory: pages, and which of their bytes are valid and which dirty.
 * What to fetch or send, and when, is decided in Python. One thread uses it at a time.
 *
 * Invariants:
 *   - Dirty bytes are valid. Only a write or a discard changes a valid byte; a fetch never does.
 *   - A page is "unclean" while it is dirty or being sent, and no more than `unclean_limit` are.
 *   - A dirty page is on its shelf's dirty list. A page that is neither unclean nor pinned is on
 *     the idle list, oldest first, and only those are evicted.
 */
#include <stdlib.h>
#include <sys/mman.h>

#include "byteset.h"

enum {
    SUB_BLOCK = 512,
    MOST_HOLES = PAGE / SUB_BLOCK / 2, /* runs of sub-blocks with holes, in a page */
};

struct link {
    struct link *prev, *next;
};

struct slot {
    struct link link; /* first, so that a link is its slot */
    struct slot *chain;
    struct shelf *shelf; /* NULL while the slot holds no page */
    uint64_t number;
    uint32_t pins;
    uint8_t valid, dirty;
    bool fetching, sending;
};

struct bits {
    uint64_t valid[WORDS], dirty[WORDS];
};

struct pages {
    size_t slot_count, used, unclean_limit;
    size_t dirty, unclean, idle_count;
    struct link idle;
    int hash_shift;
    struct slot **buckets;
    struct slot *slots;
    struct bits *bits;
    uint8_t *bytes;
};

struct shelf {
    struct pages *pages;
    uint64_t size;
    bool whole_pages;
    size_t dirty_count;
    struct link dirty;
};

/* The part of a byte range that lies in one page. */
struct piece {
    uint64_t number, done, left;
    size_t start, end;
};

static struct piece first_piece(uint64_t offset, uint64_t length)
{
    size_t start = offset % PAGE;
    return (struct piece){offset / PAGE, 0, length, start, start + least(length, PAGE - start)};
}

static struct piece next_piece(struct piece piece)
{
    uint64_t length = piece.end - piece.start, left = piece.left - length;
    return (struct piece){piece.number + 1, piece.done + length, left, 0, least(left, PAGE)};
}

#define FOR_PIECES(piece, offset, length) \
    for (struct piece piece = first_piece(offset, length); piece.left; piece = next_piece(piece))

#define FOR_SEGMENTS(segment, table, size)                                                     \
    for (size_t at = 0; at < (size); at += ENTRY)                                              \
        for (struct segment segment = table_get(table, at); segment.length; segment.length = 0)

/* Slots */

static uint8_t *bytes_of(const struct pages *pages, const struct slot *slot)
{
    return pages->bytes + (size_t)(slot - pages->slots) * PAGE;
}

static struct byteset valid_of(const struct pages *pages, struct slot *slot)
{
    return (struct byteset){&slot->valid, pages->bits[slot - pages->slots].valid};
}

static struct byteset dirty_of(const struct pages *pages, struct slot *slot)
{
    return (struct byteset){&slot->dirty, pages->bits[slot - pages->slots].dirty};
}

static bool is_unclean(const struct slot *slot) { return slot->dirty || slot->sending; }

/* A slot's state changes only between check_out() and check_in(), which keep lists and counts. */
static void check_out(struct pages *pages, struct slot *slot)
{
    pages->unclean -= is_unclean(slot);
    if (slot->dirty) {
        pages->dirty--;
        slot->shelf->dirty_count--;
    } else if (!slot->sending && !slot->pins) {
        pages->idle_count--;
    } else {
        return;
    }
    slot->link.prev->next = slot->link.next;
    slot->link.next->prev = slot->link.prev;
}

static void check_in(struct pages *pages, struct slot *slot)
{
    struct link *before;
    pages->unclean += is_unclean(slot);
    if (slot->dirty) {
        pages->dirty++;
        slot->shelf->dirty_count++;
        before = &slot->shelf->dirty;
    } else if (!slot->sending && !slot->pins) {
        pages->idle_count++;
        before = slot->shelf ? &pages->idle : pages->idle.next; /* empty slots go first */
    } else {
        return;
    }
    slot->link = (struct link){before->prev, before};
    before->prev->next = &slot->link;
    before->prev = &slot->link;
}

static struct slot **bucket_of(const struct shelf *shelf, uint64_t number)
{
    /* Neighbouring pages get neighbouring buckets, so that a large request misses the CPU's
     * cache once for eight pages. */
    const struct pages *pages = shelf->pages;
    uint64_t group = number / 8 + (uint64_t)(uintptr_t)shelf * UINT64_C(0x100000001b3);
    uint64_t bucket = (group * UINT64_C(0x9e3779b97f4a7c15) >> pages->hash_shift) + number % 8;
    return &pages->buckets[bucket & UINT64_MAX >> pages->hash_shift];
}

static struct slot *find(const struct shelf *shelf, uint64_t number)
{
    struct slot *slot = *bucket_of(shelf, number);
    while (slot && (slot->number != number || slot->shelf != shelf))
        slot = slot->chain;
    return slot;
}

static void vacate(struct slot *slot)
{
    if (slot->shelf) {
        struct slot **place = bucket_of(slot->shelf, slot->number);
        while (*place != slot)
            place = &(*place)->chain;
        *place = slot->chain;
    }
    *slot = (struct slot){0};
}

static size_t spare_slots(const struct pages *pages)
{
    return pages->idle_count + pages->slot_count - pages->used;
}

/* Gives a page a slot, checked out. The caller has seen that one is spare. */
static struct slot *admit(struct shelf *shelf, uint64_t number)
{
    struct pages *pages = shelf->pages;
    struct slot *slot = (struct slot *)pages->idle.next;
    if (pages->used < pages->slot_count && (!pages->idle_count || slot->shelf))
        slot = &pages->slots[pages->used++];
    else
        check_out(pages, slot);
    vacate(slot);
    struct slot **bucket = bucket_of(shelf, number);
    *slot = (struct slot){.chain = *bucket, .shelf = shelf, .number = number};
    return *bucket = slot;
}

/* How much of a page lies inside the device. */
static size_t page_length(const struct shelf *shelf, uint64_t number)
{
    return least(PAGE, shelf->size - number * PAGE);
}

static bool inside(const struct shelf *shelf, uint64_t offset, uint64_t length)
{
    return offset <= shelf->size && length <= shelf->size - offset;
}

/* Steps through the cached pages of a range, in no order, by whichever way is shorter: looking
 * each page up, or looking at each slot. `*step` starts at zero. */
static struct slot *next_in_range(const struct shelf *shelf, uint64_t offset, uint64_t length,
                                  uint64_t *step)
{
    const struct pages *pages = shelf->pages;
    uint64_t first = offset / PAGE, count = length ? (offset + length - 1) / PAGE - first + 1 : 0;
    while (*step < least(count, pages->used)) {
        uint64_t index = (*step)++;
        struct slot *slot = count < pages->used ? find(shelf, first + index) : &pages->slots[index];
        if (slot && slot->shelf == shelf && slot->number - first < count)
            return slot;
    }
    return NULL;
}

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
        *shelf = (struct shelf){pages, size, whole_pages, 0, {&shelf->dirty, &shelf->dirty}};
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
        if (*dirty.state == ALL)
            total += PAGE;
        else
            for (size_t index = 0; index < WORDS; index++)
                total += __builtin_popcountll(dirty.words[index]);
    }
    return total;
}

/* Reading and writing */

/* Change detection: a byte becomes dirty unless it is valid and already has the new value. */
static void mark_changes(struct pages *pages, struct slot *slot, struct piece piece,
                         const uint8_t *data)
{
    struct byteset valid = valid_of(pages, slot), dirty = dirty_of(pages, slot);
    if (slot->valid == NONE || slot->dirty == ALL) {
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
        if (slot ? !is_unclean(slot) && pages_full(pages) : pages_full(pages) || !spare_slots(pages))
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
        if (slot->valid == NONE && !slot->pins && !slot->sending)
            vacate(slot);
        check_in(pages, slot);
    }
}

/* Fetching */

static size_t count_pages(const void *table, size_t table_size)
{
    size_t count = 0;
    FOR_SEGMENTS(segment, table, table_size)
        count += (segment_end(segment) - 1) / PAGE - segment.offset / PAGE + 1;
    return count;
}

static void list_holes(struct shelf *shelf, struct slot *slot, void *missing, size_t *size)
{
    size_t length = page_length(shelf, slot->number), step = slot->valid == SOME ? SUB_BLOCK : PAGE;
    for (size_t start = 0; start < length; start += step) {
        size_t end = least(start + step, length);
        if (!byteset_covers(valid_of(shelf->pages, slot), start, end)) {
            table_append(missing, size, slot->number * PAGE + start, end - start);
            slot->fetching = true;
        }
    }
}

ssize_t shelf_begin_fetch(struct shelf *shelf, const void *wanted, size_t wanted_size,
                          void *missing, size_t missing_room, bool *shared)
{
    struct pages *pages = shelf->pages;
    struct table_summary summary;
    if (!table_fits(wanted, wanted_size, shelf->size, &summary))
        return -1;
    size_t count = count_pages(wanted, wanted_size), size = 0;
    if (count > spare_slots(pages) || count > missing_room / ENTRY / MOST_HOLES)
        return -1;
    *shared = false;
    FOR_SEGMENTS(segment, wanted, wanted_size) {
        FOR_PIECES(piece, segment.offset, segment.length) {
            struct slot *slot = find(shelf, piece.number);
            if (slot)
                check_out(pages, slot);
            else
                slot = admit(shelf, piece.number);
            slot->pins++;
            if (slot->fetching)
                *shared = true;
            else
                list_holes(shelf, slot, missing, &size);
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

bool shelf_end_fetch(struct shelf *shelf, const void *missing, size_t missing_size,
                     const void *data, size_t data_size)
{
    struct table_summary summary;
    if (!table_fits(missing, missing_size, shelf->size, &summary))
        return false;
    if (data && summary.total != data_size)
        return false;
    size_t done = 0;
    FOR_SEGMENTS(segment, missing, missing_size) {
        FOR_PIECES(piece, segment.offset, segment.length) {
            struct slot *slot = find(shelf, piece.number);
            if (!slot)
                continue;
            if (data)
                fill_holes(shelf->pages, slot, piece, (const uint8_t *)data + done + piece.done);
            slot->fetching = false;
        }
        done += segment.length;
    }
    return true;
}

void shelf_unpin(struct shelf *shelf, const void *wanted, size_t wanted_size)
{
    struct table_summary summary;
    if (!table_fits(wanted, wanted_size, shelf->size, &summary))
        return;
    FOR_SEGMENTS(segment, wanted, wanted_size) {
        FOR_PIECES(piece, segment.offset, segment.length) {
            struct slot *slot = find(shelf, piece.number);
            if (slot && slot->pins) {
                check_out(shelf->pages, slot);
                slot->pins--;
                check_in(shelf->pages, slot);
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

size_t shelf_list_dirty(const struct shelf *shelf, uint64_t *numbers, size_t room)
{
    size_t count = 0;
    for (struct link *link = shelf->dirty.next; link != &shelf->dirty && count < room;
         link = link->next)
        numbers[count++] = ((struct slot *)link)->number;
    qsort(numbers, count, sizeof *numbers, compare_numbers);
    return count;
}

size_t shelf_list_unclean(struct shelf *shelf, uint64_t offset, uint64_t length,
                          uint64_t *numbers, size_t room)
{
    size_t count = 0;
    struct slot *slot;
    if (!inside(shelf, offset, length) || !shelf->pages->unclean)
        return 0;
    for (uint64_t step = 0; count < room && (slot = next_in_range(shelf, offset, length, &step));)
        if (is_unclean(slot))
            numbers[count++] = slot->number;
    qsort(numbers, count, sizeof *numbers, compare_numbers);
    return count;
}

/* The end of the segment that starts at a dirty byte. It spans each valid gap that costs no
 * more to send than a table entry would. */
static size_t dirty_run_end(struct byteset valid, struct byteset dirty, size_t start)
{
    for (;;) {
        size_t end = byteset_find(dirty, start, PAGE, false), reach = least(end + ENTRY + 1, PAGE);
        start = byteset_find(dirty, end, reach, true);
        if (start == reach || !byteset_covers(valid, end, start))
            return end;
    }
}

size_t shelf_begin_send(struct shelf *shelf, const uint64_t *numbers, size_t count, void *table,
                        size_t table_room, size_t data_room, size_t *table_size)
{
    struct pages *pages = shelf->pages;
    size_t taken = 0;
    *table_size = 0;
    /* A page goes whole or not at all, so leave room for the worst: every other byte dirty. */
    for (; taken < count && data_room >= PAGE && table_room - *table_size >= PAGE / 2 * ENTRY;
         taken++) {
        struct slot *slot = find(shelf, numbers[taken]);
        if (!slot || !slot->dirty || slot->sending)
            continue;
        struct byteset valid = valid_of(pages, slot), dirty = dirty_of(pages, slot);
        size_t start = 0;
        while ((start = byteset_find(dirty, start, PAGE, true)) < PAGE) {
            size_t end = dirty_run_end(valid, dirty, start);
            table_append(table, table_size, slot->number * PAGE + start, end - start);
            data_room -= end - start;
            start = end;
        }
        check_out(pages, slot);
        slot->dirty = NONE;
        slot->sending = true;
        check_in(pages, slot);
    }
    return taken;
}

void shelf_end_send(struct shelf *shelf, const void *table, size_t table_size, bool failed)
{
    struct pages *pages = shelf->pages;
    struct table_summary summary;
    if (!table_fits(table, table_size, shelf->size, &summary))
        return;
    FOR_SEGMENTS(segment, table, table_size) {
        FOR_PIECES(piece, segment.offset, segment.length) {
            struct slot *slot = find(shelf, piece.number);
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
