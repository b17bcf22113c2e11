/* The cache's pages, for pages.py. */
#pragma once

#include "common/kernels/table.h"

/* pages.c */

struct pages; /* one memory budget */
struct page_map; /* the pages of one device in it */

struct pages *pages_new(size_t slots, size_t unclean_limit);
void pages_free(struct pages *pages);
/* How many maps may be written, and how many disks all maps belong to. */
void pages_set_users(struct pages *pages, size_t writers, size_t disks);

struct page_map *page_map_new(struct pages *pages, uint64_t size, bool whole_pages);
/* Resize it to nothing first, which gives its slots back. */
void page_map_free(struct page_map *map);
void page_map_resize(struct page_map *map, uint64_t size);
size_t page_map_dirty_pages(const struct page_map *map);
uint64_t page_map_dirty_bytes(const struct page_map *map);
/* How many of its pages may be unclean, by the rule of FairBudget in common/budget.py. */
size_t page_map_allowance(const struct page_map *map);
bool page_map_full(const struct page_map *map);
/* Whether a third of that is dirty, so that writers can go on while write-back catches up. */
bool page_map_pressed(const struct page_map *map);

/* Has other maps hold the pages of one that is never written: part n those from offset `n << bits`.
 * Their sizes are whole pages. Nothing may be pinned. False if it is refused, or out of memory. */
bool page_map_set_parts(struct page_map *map, struct page_map **parts, size_t count, int bits);
/* Frees parts that no map has any more, and their slots, in one pass. */
void pages_free_parts(struct pages *pages, struct page_map **parts, size_t count);

/* Give the number from the first to the second once the device below has flushed, and say whether
 * it had been given all the dirty bytes. */
uint64_t page_map_begin_flush(struct page_map *map);
void page_map_end_flush(struct page_map *map, uint64_t flush, bool drained);
/* Turns change detection off, or on again. While it is off, no flush counts. */
void page_map_set_comparing(struct page_map *map, bool comparing);
/* Makes all of each wholly valid page in a range dirty, if it has changed since the last flush and
 * is not tentative. Clean ones may take up to half of the allowance. True if it widened any. */
bool page_map_widen(struct page_map *map, uint64_t offset, uint64_t length);

/* Returns how many bytes it took. It stops at a page that would pass the allowance and,
 * with whole_pages, at a page with holes that the write does not cover. */
size_t page_map_write(struct page_map *map, uint64_t offset, const void *data, size_t size);
/* Makes a table's writes in order, and returns how many it took whole. Part of the next may have
 * landed. It takes none of a table that does not fit. */
size_t page_map_write_all(struct page_map *map, const void *table, size_t table_size,
                          const void *data, size_t data_size);
/* True if every byte is valid, and then `data` holds them unless it is NULL. */
bool page_map_read(struct page_map *map, uint64_t offset, void *data, size_t size);
bool page_map_gather(struct page_map *map, const void *table, size_t table_size, void *data,
                     size_t data_size);
/* A segment is "held" if all its bytes are valid. This adds up their lengths, or returns -1 if the
 * table does not fit. */
ssize_t page_map_count_held(struct page_map *map, const void *table, size_t table_size);
/* Gathers the held segments, and copies the entries of the others to `rest`, which is as large as
 * the table. `held` gets a 1 or a 0 for each. Returns the size of the rest, or -1. */
ssize_t page_map_gather_held(struct page_map *map, const void *table, size_t table_size, void *data,
                             size_t data_size, void *held, size_t held_size, void *rest,
                             size_t rest_room);
/* Lays the dirty bytes over what the device below has in a table's segments. */
bool page_map_patch(struct page_map *map, const void *table, size_t table_size, void *data,
                    size_t data_size);
/* Forgets a range, or only its clean bytes. */
void page_map_discard(struct page_map *map, uint64_t offset, uint64_t length, bool keep_dirty);

/* transfers.c */

/* How many pages the segments touch, each counted by itself; 0 if the table is not well formed. */
size_t count_pages(const void *table, size_t table_size);
/* Whether any page of a table is being fetched; or is unclean. */
bool page_map_any_fetching(struct page_map *map, const void *table, size_t table_size);
bool page_map_any_unclean(const struct page_map *map, const void *table, size_t table_size);

/* Pins every page that `wanted` touches, and lists in `missing` the sub-blocks with holes that
 * no other fetch is bringing; `*shared` says whether one is. `missing` needs room for four
 * segments a page. Returns its size, or -1 with nothing pinned. */
ssize_t page_map_begin_fetch(struct page_map *map, const void *wanted, size_t wanted_size,
                             void *missing, size_t missing_room, bool *shared);
/* Fills the holes from `data`; NULL means that the fetch failed. slots.h explains `tentative`. */
bool page_map_end_fetch(struct page_map *map, const void *missing, size_t missing_size,
                        const void *data, size_t data_size, bool tentative);
void page_map_unpin(struct page_map *map, const void *wanted, size_t wanted_size);

/* Both list page numbers in ascending order, up to `room` of them, and return how many. */
size_t page_map_list_dirty(const struct page_map *map, uint64_t *numbers, size_t room);
size_t page_map_list_unclean(struct page_map *map, uint64_t offset, uint64_t length,
                             uint64_t *numbers, size_t room);

/* Turns the dirty bytes of the listed pages into segments, and marks them as being sent, until
 * the table or `data_room` is full. */
struct packed {
    size_t pages; /* of the list, that it got through */
    size_t table_size, data_size;
};
struct packed page_map_begin_send(struct page_map *map, const uint64_t *numbers, size_t count,
                                  void *table, size_t table_room, size_t data_room);
/* After a failure the segments are dirty again. */
void page_map_end_send(struct page_map *map, const void *table, size_t table_size, bool failed);
