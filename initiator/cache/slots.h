/* The byte cache's memory: slots for pages, and which of their bytes are valid and which dirty.
 * What to fetch or send, and when, is decided in Python. One thread uses it at a time.
 *
 * Invariants:
 *   - Dirty bytes are valid. Only a write or a discard changes a valid byte; a fetch never does.
 *   - A page is "unclean" while it is dirty or being sent, and no more than `unclean_limit` are.
 *     A page map makes no more of them than its allowance.
 *   - A dirty page is on its page map's dirty list. A page that is neither unclean nor pinned is on
 *     the idle list, oldest first, and only those are evicted.
 *   - A page is "tentative" from a fetch that came while the device below had unflushed changes,
 *     until a later flush of that device. A failing disk drops such changes before it says so, and
 *     shows older bytes in their place. So no write is compared with a tentative page, and its
 *     clean bytes are sent only with `whole_pages`.
 *   - A map of a read-only device may have "parts": maps that hold the pages of its files for all
 *     who read them. Reads and fetches go through to the parts, and nothing else does.
 */
#pragma once

#include "byteset.h"
#include "pages.h"

struct link {
    struct link *prev, *next;
};

struct slot {
    struct link link; /* first, so that a link is its slot */
    struct slot *chain;
    struct page_map *map; /* NULL while the slot holds no page */
    uint64_t number;
    uint64_t written, fetched; /* the flushes that cover its last change, and its tentative fetch */
    const struct page_map *fetcher; /* see is_on_its_way() */
    uint32_t pins;
    struct outline valid, dirty;
    bool sending;
};

struct bits {
    uint64_t valid[WORDS], dirty[WORDS];
};

struct pages {
    size_t slot_count, used, unclean_limit;
    size_t dirty, unclean, idle_count;
    size_t writers, disks;
    size_t holders; /* maps that have any page */
    size_t reprieves; /* how many pages eviction may still pass over */
    struct link idle;
    int hash_shift;
    struct slot **buckets;
    struct slot *slots;
    struct bits *bits;
    uint8_t *bytes;
};

struct page_map {
    struct pages *pages;
    uint64_t size;
    bool whole_pages;
    size_t held, unclean, dirty_count;
    struct link dirty;
    uint64_t next_flush, last_flush; /* the next to begin, and the latest to have succeeded */
    uint64_t last_flush_below;       /* the latest to have flushed the device below */
    bool comparing;
    struct page_map **parts; /* part n starts at page `n << part_bits`; any may be NULL */
    size_t part_count;
    int part_bits;
};

/* The part of a byte range that lies in one page. */
struct piece {
    uint64_t number, done, left;
    size_t start, end;
};

static inline struct piece first_piece(uint64_t offset, uint64_t length)
{
    size_t start = offset % PAGE;
    return (struct piece){offset / PAGE, 0, length, start, start + least(length, PAGE - start)};
}

static inline struct piece next_piece(struct piece piece)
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

static inline uint8_t *bytes_of(const struct pages *pages, const struct slot *slot)
{
    return pages->bytes + (size_t)(slot - pages->slots) * PAGE;
}

static inline struct byteset valid_of(const struct pages *pages, struct slot *slot)
{
    return (struct byteset){&slot->valid, pages->bits[slot - pages->slots].valid};
}

static inline struct byteset dirty_of(const struct pages *pages, struct slot *slot)
{
    return (struct byteset){&slot->dirty, pages->bits[slot - pages->slots].dirty};
}

static inline bool is_unclean(const struct slot *slot)
{
    return slot->dirty.state || slot->sending;
}

static inline bool is_tentative(const struct slot *slot)
{
    return slot->fetched > slot->map->last_flush_below;
}

/* A slot's state changes only between check_out() and check_in(), which keep lists and counts. */
static inline void check_out(struct pages *pages, struct slot *slot)
{
    if (is_unclean(slot)) {
        pages->unclean--;
        slot->map->unclean--;
    }
    if (slot->dirty.state) {
        pages->dirty--;
        slot->map->dirty_count--;
    } else if (!slot->sending && !slot->pins) {
        pages->idle_count--;
    } else {
        return;
    }
    slot->link.prev->next = slot->link.next;
    slot->link.next->prev = slot->link.prev;
}

static inline void check_in(struct pages *pages, struct slot *slot)
{
    struct link *before;
    if (is_unclean(slot)) {
        pages->unclean++;
        slot->map->unclean++;
    }
    if (slot->dirty.state) {
        pages->dirty++;
        slot->map->dirty_count++;
        before = &slot->map->dirty;
    } else if (!slot->sending && !slot->pins) {
        pages->idle_count++;
        before = slot->map ? &pages->idle : pages->idle.next; /* empty slots go first */
    } else {
        return;
    }
    slot->link = (struct link){before->prev, before};
    before->prev->next = &slot->link;
    before->prev = &slot->link;
}

static inline struct slot **bucket_of(const struct page_map *map, uint64_t number)
{
    /* Neighbouring pages get neighbouring buckets, so that a large request misses the CPU's
     * cache once for eight pages. */
    const struct pages *pages = map->pages;
    uint64_t group = number / 8 + (uint64_t)(uintptr_t)map * UINT64_C(0x100000001b3);
    uint64_t bucket = (group * UINT64_C(0x9e3779b97f4a7c15) >> pages->hash_shift) + number % 8;
    return &pages->buckets[bucket & UINT64_MAX >> pages->hash_shift];
}

static inline struct slot *find(const struct page_map *map, uint64_t number)
{
    struct slot *slot = *bucket_of(map, number);
    while (slot && (slot->number != number || slot->map != map))
        slot = slot->chain;
    return slot;
}

/* The map that holds a page for this one, and the page's number there. */
static inline struct page_map *holder_of(struct page_map *map, uint64_t *number)
{
    uint64_t index = *number >> map->part_bits, within = *number - (index << map->part_bits);
    if (index >= map->part_count || !map->parts[index] || within >= map->parts[index]->size / PAGE)
        return map;
    *number = within;
    return map->parts[index];
}

static inline struct slot *find_in_parts(struct page_map *map, uint64_t number)
{
    struct page_map *holder = holder_of(map, &number);
    return find(holder, number);
}

static inline void vacate(struct slot *slot)
{
    if (slot->map) {
        slot->map->pages->holders -= !--slot->map->held;
        struct slot **place = bucket_of(slot->map, slot->number);
        while (*place != slot)
            place = &(*place)->chain;
        *place = slot->chain;
    }
    *slot = (struct slot){0};
}

static inline size_t spare_slots(const struct pages *pages)
{
    return pages->idle_count + pages->slot_count - pages->used;
}

/* The idle page to evict: the oldest, unless its map has only a small part of the cache. Half of
 * the slots are kept that way, in equal parts. Each eviction earns the right to pass over one page,
 * which is enough for that, and keeps the search short when most pages are not idle. */
static inline struct slot *choose_victim(struct pages *pages)
{
    pages->reprieves = least(pages->reprieves + 1, pages->slot_count);
    for (;;) {
        struct slot *slot = (struct slot *)pages->idle.next;
        if (pages->disks < 2 || !slot->map || !pages->reprieves ||
            slot->map->held * pages->holders > pages->slot_count / 2)
            return slot;
        pages->reprieves--;
        check_out(pages, slot);
        check_in(pages, slot);
    }
}

/* Gives a page a slot, checked out. The caller has seen that one is spare. */
static inline struct slot *admit(struct page_map *map, uint64_t number)
{
    struct pages *pages = map->pages;
    struct slot *slot = (struct slot *)pages->idle.next;
    if (pages->used < pages->slot_count && (!pages->idle_count || slot->map)) {
        slot = &pages->slots[pages->used++];
        pages->reprieves++;
    } else {
        check_out(pages, slot = choose_victim(pages));
    }
    vacate(slot);
    pages->holders += !map->held++;
    struct slot **bucket = bucket_of(map, number);
    *slot = (struct slot){.chain = *bucket, .map = map, .number = number};
    return *bucket = slot;
}

/* How much of a page lies inside the device. */
static inline size_t page_length(const struct page_map *map, uint64_t number)
{
    return least(PAGE, map->size - number * PAGE);
}

static inline bool inside(const struct page_map *map, uint64_t offset, uint64_t length)
{
    return offset <= map->size && length <= map->size - offset;
}

/* Steps through the cached pages of a range, in no order, by whichever way is shorter: looking
 * each page up, or looking at each slot. `*step` starts at zero. */
static inline struct slot *next_in_range(const struct page_map *map, uint64_t offset,
                                         uint64_t length, uint64_t *step)
{
    const struct pages *pages = map->pages;
    uint64_t first = offset / PAGE, count = length ? (offset + length - 1) / PAGE - first + 1 : 0;
    while (*step < least(count, pages->used)) {
        uint64_t index = (*step)++;
        struct slot *slot = count < pages->used ? find(map, first + index) : &pages->slots[index];
        if (slot && slot->map == map && slot->number - first < count)
            return slot;
    }
    return NULL;
}
