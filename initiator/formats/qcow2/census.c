/* The loops of a check that run for every cluster: scanning L2 tables, sorting the references that
 * they make, and comparing those with the refcounts. Python puts into words whatever is wrong.
 */
#include "census.h"

#include <stdlib.h>

enum { MAX_WEIGHT = (1 << (CENSUS_CLUSTER_SHIFT - CENSUS_WEIGHT_SHIFT)) - 1, ROLE = 3 };
/* A compressed cluster may be twice a cluster long, and start anywhere. */
enum { MOST_PER_ENTRY = 3 };
enum { DIGIT_BITS = 11, DIGITS = 1 << DIGIT_BITS };

static const uint64_t COPIED = UINT64_C(1) << 63, COMPRESSED = UINT64_C(1) << 62;
static const uint64_t OFFSET_MASK = (UINT64_C(1) << 56) - 512, READS_ZERO = 1;
static const uint64_t MAX_FILE_SIZE = UINT64_C(1) << 51;

static uint64_t big_endian(const uint8_t *bytes)
{
    uint64_t word;
    memcpy(&word, bytes, sizeof word);
    return be64toh(word);
}

/* The bytes of the file that an entry holds, perhaps none. False if it is not plainly valid. */
static bool extent_of(const struct census_scan *scan, const uint8_t *entry, uint64_t *offset,
                      uint64_t *length)
{
    uint64_t descriptor = big_endian(entry), bitmap = scan->extended ? big_endian(entry + 8) : 0;
    uint64_t cluster_size = UINT64_C(1) << scan->cluster_bits;
    if (descriptor & COMPRESSED) {
        unsigned offset_bits = 62 - (scan->cluster_bits - 8);
        *offset = descriptor & ((UINT64_C(1) << offset_bits) - 1);
        *length = (((descriptor & (COMPRESSED - 1)) >> offset_bits) + 1) * 512 - *offset % 512;
        return !(descriptor & COPIED || bitmap);
    }
    *offset = descriptor & OFFSET_MASK;
    *length = *offset ? cluster_size : 0;
    if (descriptor & ~(OFFSET_MASK | COPIED | READS_ZERO) || *offset & (cluster_size - 1))
        return false;
    if (scan->extended)
        return !(bitmap & bitmap >> 32 || (bitmap << 32 && !*offset));
    return scan->zero_flag || !(descriptor & READS_ZERO);
}

size_t census_scan(struct census_scan *scan, const void *l2, size_t l2_size, uint64_t *references,
                   size_t room)
{
    unsigned bits = scan->cluster_bits;
    size_t entry_size = scan->extended ? 16 : 8, done = 0, count = 0;
    scan->count = 0;
    if (bits < 9 || bits > 21 || scan->weight > MAX_WEIGHT)
        return 0;
    uint64_t limit = least(scan->file_size, MAX_FILE_SIZE), end = scan->end;
    for (; l2_size - done >= entry_size && room - count >= MOST_PER_ENTRY; done += entry_size) {
        const uint8_t *entry = (const uint8_t *)l2 + done;
        uint64_t offset, length, descriptor = big_endian(entry);
        if (!extent_of(scan, entry, &offset, &length) || offset + length > limit)
            break;
        if (!length)
            continue;
        uint64_t role = descriptor & COPIED ? CENSUS_SOLE : CENSUS_SHARED;
        if (!scan->active || descriptor & COMPRESSED)
            role = CENSUS_PLAIN;
        uint64_t last = (offset + length - 1) >> bits;
        for (uint64_t cluster = offset >> bits; cluster <= last; cluster++)
            references[count++] =
                cluster << CENSUS_CLUSTER_SHIFT | scan->weight << CENSUS_WEIGHT_SHIFT | role;
        if (last >= end)
            end = last + 1;
    }
    scan->count = count;
    scan->end = end;
    return done;
}

bool census_sort(uint64_t *references, size_t count, unsigned window_bits, uint64_t end)
{
    if (!count || window_bits >= 64 - CENSUS_CLUSTER_SHIFT)
        return true;
    uint64_t *spare = calloc(count, sizeof *spare), *from = references, *to = spare;
    if (!spare)
        return false;
    for (unsigned bit = window_bits; bit < 64 - CENSUS_CLUSTER_SHIFT && end >> bit;
         bit += DIGIT_BITS) {
        unsigned shift = CENSUS_CLUSTER_SHIFT + bit;
        size_t places[DIGITS + 1] = {0};
        for (size_t index = 0; index < count; index++)
            places[(from[index] >> shift) % DIGITS + 1]++;
        for (size_t digit = 1; digit < DIGITS; digit++)
            places[digit] += places[digit - 1];
        for (size_t index = 0; index < count; index++)
            to[places[(from[index] >> shift) % DIGITS]++] = from[index];
        uint64_t *sorted = to;
        to = from;
        from = sorted;
    }
    if (from != references)
        memcpy(references, from, count * sizeof *references);
    free(spare);
    return true;
}

/* Counts narrower than a byte start at its lowest bit, and wider ones are big-endian. */
static uint64_t get_count(const uint8_t *counts, size_t index, unsigned order)
{
    size_t bit = index << order;
    if (order < 3)
        return counts[bit / 8] >> bit % 8 & ((1u << (1 << order)) - 1);
    uint64_t count = 0;
    for (size_t at = 0; at < 1u << (order - 3); at++)
        count = count << 8 | counts[bit / 8 + at];
    return count;
}

static void put_count(uint8_t *counts, size_t index, unsigned order, uint64_t count)
{
    size_t bit = index << order;
    if (order < 3) {
        unsigned mask = ((1u << (1 << order)) - 1) << bit % 8;
        counts[bit / 8] = (counts[bit / 8] & ~mask) | (count << bit % 8 & mask);
        return;
    }
    for (size_t at = 1u << (order - 3); at--; count >>= 8)
        counts[bit / 8 + at] = count;
}

static uint64_t weight_of(uint64_t reference)
{
    return reference >> CENSUS_WEIGHT_SHIFT & MAX_WEIGHT;
}

static void compare_counts(struct census_window *window, uint8_t *counts)
{
    unsigned order = window->refcount_order;
    uint64_t most = UINT64_MAX >> (64 - (1 << order));
    for (size_t index = 0; index < window->clusters; index++) {
        uint64_t stored = get_count(counts, index, order), wanted = window->wanted[index];
        window->stored[index] = stored;
        if (stored == wanted)
            continue;
        uint8_t fault = wanted > most     ? CENSUS_OVERFLOW
                        : wanted > stored ? CENSUS_UNDERCOUNT
                        : wanted          ? 0
                                          : CENSUS_FREED;
        window->differs = true;
        window->leaks += stored > wanted;
        window->mismatches += fault == CENSUS_UNDERCOUNT;
        window->all_faults |= window->faults[index] = fault;
        put_count(counts, index, order, least(wanted, most));
    }
}

static void compare_role(struct census_window *window, uint64_t reference)
{
    size_t index = (reference >> CENSUS_CLUSTER_SHIFT) - window->first;
    uint64_t role = reference & ROLE, wanted = window->wanted[index];
    uint8_t fault = 0;
    if (role == CENSUS_TABLE) {
        fault = wanted != weight_of(reference) ? CENSUS_CROWDED : 0;
    } else if (role != CENSUS_PLAIN) {
        bool sole = role == CENSUS_SOLE;
        if (sole != (window->stored[index] == 1)) {
            fault = CENSUS_MISFLAGGED;
            window->mismatches++;
        }
        if (sole != (wanted == 1))
            fault |= sole ? CENSUS_NOT_SOLE : CENSUS_NOT_SHARED;
    }
    if (fault) {
        window->faults[index] |= fault;
        window->all_faults |= fault;
    }
}

bool census_compare(struct census_window *window, const uint64_t *references, size_t count,
                    void *counts, size_t counts_size)
{
    if (window->refcount_order > 6 || counts_size > SIZE_MAX / 8 ||
        window->clusters > counts_size * 8 >> window->refcount_order)
        return false;
    memset(window->wanted, 0, window->clusters * sizeof *window->wanted);
    memset(window->faults, 0, window->clusters);
    window->leaks = window->mismatches = window->all_faults = 0;
    window->differs = false;
    for (size_t at = 0; at < count; at++) {
        uint64_t index = (references[at] >> CENSUS_CLUSTER_SHIFT) - window->first;
        if (index >= window->clusters)
            return false;
        window->wanted[index] += weight_of(references[at]);
    }
    compare_counts(window, counts);
    for (size_t at = 0; at < count; at++)
        compare_role(window, references[at]);
    return true;
}
